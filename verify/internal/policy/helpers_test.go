package policy

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/imaflow/imaflow/decode"
	"github.com/imaflow/imaflow/testdata/fixture"
	"github.com/imaflow/imaflow/verify/internal/device"
)

// Rows are written as the kernel prints them after target_len.
const nameless = ""

func row(target, attrs string) string {
	return "target_name=" + target + ",target_version=1.9.0," + attrs + ";"
}

func linearOn(number string) string { return row("linear", "device_name="+number+",start=0") }

func cryptWith(cipher string, size, parts, extra, mac int) string {
	return row("crypt", fmt.Sprintf("allow_discards=n,same_cpu_crypt=n,submit_from_crypt_cpus=n,no_read_workqueue=n,no_write_workqueue=n,"+
		"iv_large_sectors=n,cipher_string=%s,key_size=%d,key_parts=%d,key_extra_size=%d,key_mac_size=%d", cipher, size, parts, extra, mac))
}

func verityWith(digest, options string) string {
	return row("verity", "hash_failed=V,verity_version=1,data_device_name=7:0,hash_device_name=7:1,verity_algorithm=sha256,root_digest="+
		digest+",salt=-,ignore_zero_blocks=n,check_at_most_once=n"+options)
}

var (
	plainRow = linearOn("7:0")
	xtsRow   = cryptWith("aes-xts-plain64", 64, 1, 0, 0)
	nullRow  = cryptWith("cipher_null-ecb", 0, 1, 0, 0)
)

// cut ends a row where the kernel's buffer does.
func cut(row string) string { return row[:2047] }

func loadOf(t testing.TB, name string, rows ...string) *Event {
	t.Helper()
	payload := fmt.Sprintf("dm_version=4.48.0;name=x,uuid=,major=253,minor=0,minor_count=1,num_targets=%d;", len(rows))
	for i, r := range rows {
		payload += fmt.Sprintf("target_index=%d,target_begin=%d,target_len=8,%s", i, 8*i, r)
	}
	dm := new(decode.Event)
	if err := dm.Unmarshal([]byte("dm_table_load"), []byte(payload)); err != nil {
		t.Fatal(err)
	}
	return &Event{DM: dm, Name: []byte(name)}
}

func eventOf(kind decode.Kind, name string) *Event {
	return &Event{DM: &decode.Event{Kind: kind}, Name: []byte(name), Known: true}
}

func renameOf(t testing.TB, from, to string, rows ...string) *Event {
	t.Helper()
	e := eventOf(decode.Rename, from)
	e.DM.NewName, e.Active = []byte(to), loadOf(t, from, rows...).DM.Targets
	return e
}

func asReload(e *Event) *Event     { e.Known, e.Reload = true, true; return e }
func asIncomplete(e *Event) *Event { e.Incomplete = true; return e }
func withUUID(e *Event, uuid string) *Event {
	e.UUID = []byte(uuid)
	return e
}

func tableOf(t testing.TB, rows ...string) *device.TableView {
	t.Helper()
	table := &device.TableView{Hash: strings.Join(rows, "|"), Complete: true, NumTargets: uint32(len(rows))}
	for _, r := range loadOf(t, "x", rows...).DM.Targets {
		v := device.TargetView{Index: r.Index, Begin: r.Begin, Len: r.Len, Type: string(r.Name), Version: string(r.Version), Truncated: r.Truncated, Attrs: map[string]string{}}
		for _, a := range r.Attrs {
			v.Attrs[string(a.Key)] = string(a.Value)
		}
		for number := range r.DataDevices() {
			v.DataDevices = append(v.DataDevices, string(number))
		}
		table.Targets = append(table.Targets, v)
	}
	return table
}

func viewOf(t testing.TB, name string, minor uint32, rows ...string) device.View {
	t.Helper()
	return device.View{Name: name, Major: 253, Minor: minor, Present: true, Certain: true, Active: tableOf(t, rows...)}
}

func mayHave(d device.View, other *device.TableView) device.View {
	d.Certain, d.Candidates = false, []*device.TableView{d.Active, other}
	return d
}

func removed(d device.View) device.View {
	d.Present, d.Certain, d.Active, d.Candidates = false, false, nil, []*device.TableView{d.Active}
	return d
}

func mustParse(t testing.TB, text string) *Policy {
	t.Helper()
	p, err := Parse([]byte(text))
	if err != nil {
		t.Fatalf("%v in\n%s", err, text)
	}
	return p
}

// judgeOf makes a policy of one rule, r, from the keys of a flow mapping.
func judgeOf(t testing.TB, keys string) *Judge {
	t.Helper()
	return mustParse(t, "version: 1\nrules:\n- {name: r, "+keys+"}").ForHost("h")
}

func sample(t testing.TB, file string) string {
	t.Helper()
	data, err := os.ReadFile(filepath.Join(fixture.Root(), "testdata", "policies", file))
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

// expect compares findings with "rule/severity" strings.
func expect(t *testing.T, label string, findings []Finding, want ...string) {
	t.Helper()
	var got []string
	for _, f := range findings {
		got = append(got, f.Rule+"/"+f.Severity)
		if f.Found == "" && f.Rule != noMatchingPolicy || f.Wanted == "" || !strings.Contains(f.Message, f.Wanted) || strings.ContainsAny(f.Message, "\n\x1b") {
			t.Errorf("%s: badly formed finding %+v", label, f)
		}
	}
	if want = slices.DeleteFunc(want, func(s string) bool { return s == "" }); !slices.Equal(got, want) {
		t.Errorf("%s: got %v, want %v\n%+v", label, got, want, findings)
	}
}

func stateOf(j *Judge, devices ...device.View) []Finding {
	findings, _ := j.State(devices, Settled, nil)
	return findings
}
