package live_test

import (
	"encoding/hex"
	"os/exec"
	"reflect"
	"strings"
	"testing"

	"github.com/imaflow/imaflow/decode/live"
	"github.com/imaflow/imaflow/testdata/fixture"
)

func TestAnyBytesSurviveAReport(t *testing.T) {
	sent := &live.Report{Reading: &live.Reading{UptimeMillis: 1, RecordsBefore: 2, RecordsAfter: 3}, Devices: []live.Device{{
		Name: "a\n\xff%41+é\\", UUID: "\x00", Major: 253, Minor: 7, ReadOnly: true,
		Targets: []live.Target{{Len: 8, Type: "verity", Status: "target_name=verity,root_hash_sig_key_desc=\xfe;"}},
	}}}
	if got, err := live.Parse(sent.Marshal()); err != nil || !reflect.DeepEqual(got, sent) {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestDmsetupOutputAgreesWithDmsetupTable(t *testing.T) {
	for _, capture := range fixture.All(t) {
		report, err := live.Parse(capture.Read(t, "dmsetup-measure.txt"))
		if err != nil {
			t.Fatalf("%s: %v", capture.Name, err)
		}
		rows := 0
		for _, d := range report.Devices {
			rows += max(len(d.Targets), 1)
		}
		table := strings.TrimPrefix(string(capture.Read(t, "dmsetup-table.txt")), "No devices found\n")
		if want := strings.Count(table, "\n"); rows != want {
			t.Errorf("%s: %d rows, want %d", capture.Name, rows, want)
		}
	}
}

func TestUnusableReports(t *testing.T) {
	const row, reading = "a: 0 8 linear target_name=linear,start=0;\n", `{"version":1,"reading":{},"devices":[`
	for _, c := range []struct{ text, want string }{
		{" \n", "empty"},
		{"a: 0 8 crypt aes-xts-plain64 5ec2e7 0 7:0 0\n", "line 1: the row has no IMA status"},
		{row + "b: 0 8 linear target_name=lin\near;\n", "line 2: the row is cut short"},
		{row + row, "line 2: the row does not start"},
		{row + "b:\n" + row, `line 3: device "a" is listed twice`},
		{row[3:], "names no device"},
		{"$ dmsetup measure\n" + row, "line 1: want NAME"},
		{`{"version":2,"devices":1}`, "version 2"},
		{`{"records":5}`, "no report"},
		{reading, "damaged"},
		{reading + `{"name":"a"},{"name":"b"}]}`, "0:0 twice"},
		{reading + strings.Repeat("{},", 9000) + "{}]}", "too many entries"},
		{strings.Repeat("\n", live.MaxSize+1), "larger than"},
	} {
		if _, err := live.Parse([]byte(c.text)); err == nil || !strings.Contains(err.Error(), c.want) || strings.Contains(err.Error(), "5ec2e7") {
			t.Errorf("got %v, want %q", err, c.want)
		}
	}
}

func TestQualifyingDataIsAsDocumented(t *testing.T) {
	const script = `sum() { sha256sum | cut -c 1-64; }; printf 'imaflow live 1\n%s\n%s\n' $(printf quote | sum) $(printf report | sum) | sum`
	want, err := exec.Command("sh", "-c", script).Output()
	if got := live.QualifyingData([]byte("quote"), []byte("report")); err != nil || hex.EncodeToString(got[:])+"\n" != string(want) {
		t.Errorf("got %x, want %s, %v", got, want, err)
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte("a: 0 8 linear target_name=linear,start=0;\na: 8 8 thin Fail\nb: \n"))
	f.Add([]byte(`{"version":1,"reading":{},"devices":[{"name":"%ff","targets":[{"type":"zero"}]}]}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		report, err := live.Parse(data)
		if err != nil || report.Reading == nil {
			return
		}
		if again, err := live.Unmarshal(report.Marshal()); err == nil && string(again.Marshal()) != string(report.Marshal()) {
			t.Errorf("%s became %s", report.Marshal(), again.Marshal())
		}
	})
}
