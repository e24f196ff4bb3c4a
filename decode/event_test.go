package decode_test

import (
	"bytes"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/imaflow/imaflow/decode"
	"github.com/imaflow/imaflow/testdata/fixture"
)

func event(t testing.TB, name, payload string) *decode.Event {
	t.Helper()
	var e decode.Event
	if err := e.Unmarshal([]byte(name), []byte(payload)); err != nil {
		t.Fatalf("%q: %v", payload, err)
	}
	return &e
}

func eventAt(t *testing.T, capture string, record int) *decode.Event {
	t.Helper()
	c := content(records(t, fixture.Named(capture).Log(t))[record-1])
	return event(t, string(c.Name), string(c.Buffer))
}

func rowText(row decode.Target) string {
	if len(row.Name) == 0 {
		return ""
	}
	text := fmt.Sprintf("target_name=%s,target_version=%s", row.Name, row.Version)
	for _, a := range row.Attrs {
		text += fmt.Sprintf(",%s=%s", a.Key, a.Value)
	}
	return text
}

// lastRows returns the last row logged for each "name: begin len", which is how dmsetup starts a line.
func lastRows(t *testing.T, capture fixture.Capture) map[string]decode.Target {
	rows := map[string]decode.Target{}
	for _, r := range records(t, capture.Log(t)) {
		if c := content(r); c.DM {
			e := event(t, string(c.Name), string(c.Buffer))
			for _, row := range e.Targets {
				rows[fmt.Sprintf("%s: %d %d", e.Device.Name, row.Begin, row.Len)] = row
			}
		}
	}
	return rows
}

func TestAttributesAgainstDmsetupMeasure(t *testing.T) {
	changeAfterLoad := []string{"hash_failed", "raid_state", "raid_device", "is_active", "fail_count", "pg_state", "snap_valid", "snapshot_overflowed", "recalculate", "metadata_mode"}
	for _, name := range []string{"all-targets-6.1", "all-targets-6.12", "big-tables-6.12"} {
		capture := fixture.Named(name)
		rows, compared := lastRows(t, capture), 0
		for line := range strings.Lines(capture.Text(t, "dmsetup-measure.txt")) {
			words := strings.Fields(line)
			row, logged := rows[strings.Join(words[:3], " ")]
			if !logged || name == "big-tables-6.12" && !strings.HasPrefix(line, "wide") {
				continue
			}
			compared++
			got, want := strings.Split(rowText(row), ","), strings.Split(strings.TrimSuffix(strings.Join(words[4:], ""), ";"), ",")
			if row.Truncated != (len(strings.Join(want, ",")) > 2047) {
				t.Errorf("%s: truncated is %v", words[0], row.Truncated)
			} else if row.Truncated {
				want = want[:strings.Count(strings.Join(want, ",")[:2047], ",")]
			}
			if !slices.EqualFunc(got, want, func(a, b string) bool {
				return a == b || slices.ContainsFunc(changeAfterLoad, func(key string) bool { return strings.HasPrefix(a, key) && strings.HasPrefix(b, key) })
			}) {
				t.Errorf("%s %s\n got %s\nwant %s", name, words[0], got, want)
			}
		}
		if compared < 8 {
			t.Errorf("%s: only %d rows compared", name, compared)
		}
	}
}

func TestAttributesAgainstDmsetupTable(t *testing.T) {
	// Where each attribute, and each data device, stands among the target's arguments.
	attrs := map[string]map[string]int{
		"crypt": {"cipher_string": 0}, "linear": {"start": 1}, "striped": {"stripes": 0, "chunk_size": 1}, "raid": {"raid_type": 0},
		"verity":    {"verity_version": 0, "hash_device_name": 2, "verity_algorithm": 7, "root_digest": 8, "salt": 9},
		"integrity": {"tag_size": 2, "mode": 3}, "cache": {"cache_metadata_device": 0},
	}
	devices := map[string][]int{"linear": {0}, "verity": {1}, "integrity": {0}, "cache": {1, 2}, "snapshot": {0, 1}, "crypt": nil, "raid": nil}
	capture := fixture.Named("all-targets-6.12")
	rows := lastRows(t, capture)
	for line := range strings.Lines(capture.Text(t, "dmsetup-table.txt")) {
		words := strings.Fields(line)
		row, kind, args := rows[strings.Join(words[:3], " ")], words[3], words[4:]
		for key, at := range attrs[kind] {
			if got, _ := row.Attr(key); string(got) != args[at] {
				t.Errorf("%s %s is %q, want %q", words[0], key, got, args[at])
			}
		}
		var got, want []string
		for d := range row.DataDevices() {
			got = append(got, string(d))
		}
		for _, at := range devices[kind] {
			want = append(want, args[at])
		}
		switch kind {
		case "mirror":
			args = args[2+int(args[1][0]-'0'):] // after the log's arguments
			fallthrough
		case "striped", "multipath", "snapshot-merge":
			want = slices.DeleteFunc(args, func(arg string) bool { return !strings.Contains(arg, ":") })
		}
		if !slices.Equal(got, want) {
			t.Errorf("%s data devices are %v, want %v", words[0], got, want)
		}
	}
}

func TestNamesAsGivenToDmsetup(t *testing.T) {
	for record, want := range map[int][2]string{
		47: {`back\slash`, `u\1`}, 49: {"a,b;c=d", "x=1,y=2;z"}, 51: {"with space", "uuid with space"}, 53: {`trailing\`, `trailing\\`},
		55: {"größe-日本語", "üüid-✓"}, 59: {"x,uuid=y,major=1;target_index=0", ""}, 61: {"(null)", ""}, 63: {"new\nline", ""},
	} {
		if d := eventAt(t, "lifecycle-6.12", record).Device; string(d.Name) != want[0] || string(d.UUID) != want[1] || d.Major != 253 {
			t.Errorf("record %d: %q %q major %d, want %q", record, d.Name, d.UUID, d.Major, want)
		}
	}
}

func TestResumeCitesItsLoad(t *testing.T) {
	load := content(records(t, fixture.Named("lifecycle-6.12").Log(t))[1])
	e := eventAt(t, "lifecycle-6.12", 3)
	if !e.ActiveHash.Set || !bytes.Equal(e.ActiveHash.Sum[:], sum(32, load.Buffer)) || e.InactiveHash.Set || !e.HasCapacity {
		t.Errorf("%+v", e)
	}
}

func summary(e *decode.Event) string {
	text := fmt.Sprintf("%v %s/%d", e.Kind, e.Device.Name, e.Device.NumTargets)
	for _, flag := range []struct {
		set  bool
		text string
	}{
		{e.Inactive.Named, "inactive=" + string(e.Inactive.Name)}, {e.ActiveHash.Set, "active:" + hex.EncodeToString(e.ActiveHash.Sum[:1])},
		{e.InactiveHash.Set, "inactive:" + hex.EncodeToString(e.InactiveHash.Sum[:1])}, {e.NewName != nil, fmt.Sprintf("to=%s,%s", e.NewName, e.NewUUID)},
		{e.NoData, "no-data"}, {e.Damaged, "damaged"}, {e.RemoveAll, "all"}, {e.HasCapacity, fmt.Sprint(e.Capacity)}, {len(e.Extra) > 0, fmt.Sprintf("%s", e.Extra)},
	} {
		if flag.set {
			text += " " + flag.text
		}
	}
	for _, row := range e.Targets {
		text += fmt.Sprintf(" %d:%s%s", row.Index, row.Name, row.Attrs)
	}
	return text
}

const (
	version  = "dm_version=4.48.0;"
	capacity = "current_device_capacity=8;"
	metadata = "name=b,uuid=,major=253,minor=0,minor_count=1,num_targets=2;"
)

var (
	hashA, hashB = "sha256:" + strings.Repeat("aa", 32), "sha256:" + strings.Repeat("bb", 32)
	nuls         = strings.Repeat("\x00", 18)
)

func crypt(cipher string) string {
	return firstRow + "target_name=crypt,target_version=1.28.0,allow_discards=y,cipher_string=" + cipher + ",key_size=16,key_parts=1;"
}

func verity(keyDescription, rest string) string {
	return firstRow + "target_name=verity,target_version=1.10.0,salt=-,root_hash_sig_key_desc=" + keyDescription + rest + ";"
}

var eventForms = []struct{ name, payload, want string }{
	{"dm_device_resume", device + capacity, "resume a/1 8"},
	{"dm_device_resume", version + "name=a,uuid=;device_resume=no_data;" + nuls + capacity, "resume a/0 no-data 8"},
	{"dm_table_clear", version + "name=a,uuid=;table_clear=no_data;" + capacity, "clear a/0 no-data 8"},
	{"dm_table_clear", version + "\x06\x00;name=\x00inactive_table_hash=" + hashB + ";" + capacity, "clear /0 inactive:bb damaged 8"},
	{"dm_device_remove", version + "name=a,uuid=;device_remove=no_data;" + nuls + "remove_all=n;" + capacity, "remove a/0 no-data 8"},
	{"dm_device_remove", version + "device_inactive_metadata=" + metadata + "inactive_table_hash=" + hashB + ",remove_all=y;" + capacity, "remove b/2 inactive=b inactive:bb all 8"},
	{"dm_device_remove", version + "device_active_metadata=" + metadata + "device_inactive_metadata=\x01active_table_hash=" + hashB + ",remove_all=y;\x00" +
		"active_table_hash=" + hashA + ",inactive_table_hash=" + hashA + ",remove_all=n;" + capacity, "remove b/2 active:aa inactive:aa damaged 8"},
	{"dm_device_rename", version + `(null)new_name=x\=2,new_uuid=u\;;` + capacity, "rename /0 to=x=2,u; no-data 8"},
	{"dm_device_rename", version + "device_rename=no_data;new_name=x,new_uuid=;" + capacity, "rename /0 to=x, no-data 8"},
	{"dm_target_update", version + metadata + "target_index=1,target_begin=8,target_len=8,target_name=verity,target_version=1.8.0,hash_failed=C;", "update b/2 1:verity[{hash_failed C}]"},
	{"dm_device_create", version + "name=a,uuid=,flags=ro;reason=new;", "unknown a/0 [{flags ro} {reason new}]"},
	{"dm_table_load", version + metadata + firstRow + "target_index=1,target_begin=8,target_len=8,target_name=next,target_version=1.0.0,a=1,2,b=;", "load b/2 0:[] 1:next[{a 1,2} {b }]"},
	{"dm_table_load", device + crypt("null:,sector_size=4096,allow_discards=n;"), "load a/1 0:crypt[{allow_discards y} {cipher_string null:,sector_size=4096,allow_discards=n;} {key_size 16} {key_parts 1}]"},
	{"dm_table_load", device + crypt("aes,key_parts=9"), "load a/1 0:crypt[{allow_discards y} {cipher_string aes,key_parts=9} {key_size 16} {key_parts 1}]"},
	{"dm_table_load", device + verity("ours,x=y;", ",verity_mode=ignore_corruption"), "load a/1 0:verity[{salt -} {root_hash_sig_key_desc ours,x=y;} {verity_mode ignore_corruption}]"},
}

func TestEventForms(t *testing.T) {
	for _, c := range eventForms {
		if got := summary(event(t, c.name, c.payload)); got != c.want {
			t.Errorf("%q\n got %s\nwant %s", c.payload, got, c.want)
		}
	}
	if got, want := summary(eventAt(t, "clear-rename-6.1", 7)), "remove two/1 active:08 inactive:08 damaged 2048"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestAmbiguousPayloadsAreRefused(t *testing.T) {
	const secondRow = "target_index=1,target_begin=8,target_len=8,"
	invented := crypt("aes,key_size=64;" + secondRow + "target_name=crypt,target_version=1.28.0,cipher_string=aes")
	padded := crypt("aes,key_size=64,pad=" + strings.Repeat("x", 2047))[:len(firstRow)+2046]
	for _, c := range []struct{ payload, want string }{
		{device + crypt("aes,key_size=64"), "repeated"},
		{device + verity("k,verity_mode=panic_on_corruption", ",verity_mode=ignore_corruption"), "repeated"},
		{device + verity("k,verity_error_mode=panic_on_error", ",verity_mode=ignore_corruption"), "follows"},
		{device + verity("k,verity_mode=panic_on_corruption;", ",verity_mode=ignore_corruption"), "end of the row"},
		{device + verity("k,verity_mode=x,target_name=linear", ""), "out of place"},
		{device + invented, "not below num_targets"},
		{version + metadata + invented + secondRow + linearAttrs, "does not follow"},
		{version + metadata + firstRow + "target_index=1,target_begin=9,target_len=8,", "not the end of the row before"},
		{device + padded + ";", "fills the row"},
		{device + padded + "x", "fills the row"},
		{linearLoad[:len(linearLoad)-1], "not cut at 2047"},
		{device + metadata, "named twice"},
		{strings.Replace(linearLoad, "253", "4294967549", 1), "number in range"},
		{strings.Replace(linearLoad, "len=8", "len=18446744073709551624", 1), "after target_len"},
		{version, "missing"},
		{"", "want dm_version="},
	} {
		var e decode.Event
		if err := e.Unmarshal([]byte("dm_table_load"), []byte(c.payload)); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%.300q: error %v, want %s", c.payload, err, c.want)
		}
	}
}

func TestReusedEventKeepsNothing(t *testing.T) {
	var reused decode.Event
	for _, before := range eventForms {
		for _, c := range eventForms {
			err := errors.Join(reused.Unmarshal([]byte(before.name), []byte(before.payload)), reused.Unmarshal([]byte(c.name), []byte(c.payload)))
			if fresh := event(t, c.name, c.payload); err != nil || fmt.Sprint(&reused) != fmt.Sprint(fresh) {
				t.Fatalf("after %q: %v, want %v; error %v", before.payload, reused, fresh, err)
			}
		}
	}
}
