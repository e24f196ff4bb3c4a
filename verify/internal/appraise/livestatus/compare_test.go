package livestatus_test

import (
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/imaflow/imaflow/decode/live"
	"github.com/imaflow/imaflow/testdata/fixture"
	"github.com/imaflow/imaflow/verify"
	"github.com/imaflow/imaflow/verify/internal/appraise/livestatus"
)

func logOf(t *testing.T, capture fixture.Capture) livestatus.Log {
	t.Helper()
	file := verify.NewFile(verify.FileConfig{})
	if err := file.Add(capture.Log(t)); err != nil {
		t.Fatal(err)
	}
	return livestatus.Log{Devices: file.Report().Devices, Records: file.Report().Records, Unquoted: true}
}

var infoRow = regexp.MustCompile(`(?m)^(.*?) +(\d+) +(\d+) [L-][I-][s-][rw] `)

// reportsOf returns a capture's final status as dmsetup printed it, and with the numbers that the agent would add.
func reportsOf(t *testing.T, capture fixture.Capture, edit ...string) map[string]*live.Report {
	t.Helper()
	text := []byte(strings.NewReplacer(edit...).Replace(string(capture.Read(t, "dmsetup-measure.txt"))))
	named, err := live.Parse(text)
	if err != nil {
		t.Fatal(err)
	}
	numbered := &live.Report{Reading: &live.Reading{RecordsBefore: capture.Number(t, "runtime_measurements_count")}, Devices: slices.Clone(named.Devices)}
	for _, m := range infoRow.FindAllStringSubmatch(string(capture.Read(t, "dmsetup-info.txt")), -1) {
		if i := slices.IndexFunc(named.Devices, func(d live.Device) bool { return string(d.Name) == m[1] }); i >= 0 {
			major, _ := strconv.Atoi(m[2])
			minor, _ := strconv.Atoi(m[3])
			numbered.Devices[i].Major, numbered.Devices[i].Minor = uint32(major), uint32(minor)
		}
	}
	return map[string]*live.Report{"by name": named, "by number": numbered}
}

func named(statuses []livestatus.Status, state livestatus.State) (names []string) {
	for _, s := range statuses {
		if s.State == state {
			names = append(names, s.Name)
		}
	}
	return names
}

func TestNoCaptureDiffersFromItsLog(t *testing.T) {
	counts := map[livestatus.State]int{}
	for _, capture := range fixture.All(t) {
		log := logOf(t, capture)
		for form, report := range reportsOf(t, capture) {
			for _, s := range livestatus.Compare(report, log) {
				if counts[s.State]++; s.State == livestatus.Differs {
					t.Errorf("%s, %s: %s differs", capture.Name, form, s.Name)
				}
			}
		}
	}
	if t.Log(counts); counts[livestatus.Agrees] < 400 || counts[livestatus.Unsettled] > 0 {
		t.Errorf("too little was compared: %v", counts)
	}
}

// Every logged device of every capture is given another length in turn, then dropped.
func TestEveryUnloggedChangeDiffers(t *testing.T) {
	for _, capture := range fixture.All(t) {
		log := logOf(t, capture)
		for form, report := range reportsOf(t, capture) {
			for i, before := range livestatus.Compare(report, log)[:len(report.Devices)] {
				if len(before.Tables) == 0 || len(before.TargetNames) > 50 {
					continue
				}
				changed := live.Report{Reading: report.Reading, Devices: slices.Clone(report.Devices[i : i+1])}
				changed.Devices[0].Targets = slices.Clone(changed.Devices[0].Targets)
				changed.Devices[0].Targets[0].Len += 7
				if got := livestatus.Compare(&changed, log)[0]; got.State != livestatus.Differs {
					t.Errorf("%s, %s: %s with another length is %s", capture.Name, form, got.Name, got.State)
				}
			}
			missing := named(livestatus.Compare(&live.Report{Reading: report.Reading}, log), livestatus.Differs)
			for _, d := range log.Devices {
				if d.Present && d.Certain && !slices.Contains(missing, d.Name) {
					t.Errorf("%s, %s: %s can vanish", capture.Name, form, d.Name)
				}
			}
		}
	}
}

func TestOnlyStatusMayChangeUnlogged(t *testing.T) {
	capture := fixture.Named("all-targets-6.12")
	log := logOf(t, capture)
	for _, c := range []struct {
		from, to string
		differs  bool
	}{
		{"hash_failed=V", "hash_failed=C", false},
		{"_status=A", "_status=D", false},
		{"raid_state=idle", "raid_state=resync", false},
		{"fail_count_0_0=0", "fail_count_0_0=12", false},
		{"pg_state_0=E", "pg_state_0=A", false},
		{"snap_valid=y", "snap_valid=n", false},
		{"metadata_mode=rw", "metadata_mode=fail", false},
		{",recalculate=n", ",recalculate=y", false},
		{"65536 thin ", "65536 thin Fail", false},
		{"root_digest=4e", "root_digest=5e", true},
		{"legacy_recalculate=n", "legacy_recalculate=y", true},
		{"key_size=64", "key_size=32", true},
		{",verity_mode=restart_on_corruption", "", true},
		{"check_at_most_once=y;", "check_at_most_once=y,verity_mode=ignore_corruption;", true},
		{"path_name_0_0=7:65", "path_name_0_0=7:1", true},
		{"\nzero: 0 2048 zero ", "\nzero: 0 2048 linear target_name=linear,target_version=1.4.0,device_name=7:0,start=0;", true},
		{"key_parts=1", "key_parts=1,key_parts=1", true},
	} {
		if !strings.Contains(string(capture.Read(t, "dmsetup-measure.txt")), c.from) {
			t.Errorf("the capture has no %s", c.from)
		}
		for form, report := range reportsOf(t, capture, c.from, c.to) {
			if got := named(livestatus.Compare(report, log), livestatus.Differs); (len(got) > 0) != c.differs {
				t.Errorf("%s, with %q for %q: %q differ", form, c.to, c.from, got)
			}
		}
	}
}

func TestADroppedRepeatIsACandidate(t *testing.T) {
	capture := fixture.Named("lifecycle-6.12")
	for form, report := range reportsOf(t, capture) {
		statuses := livestatus.Compare(report, logOf(t, capture))
		for _, name := range []string{"again", "flip"} {
			s := statuses[slices.IndexFunc(statuses, func(s livestatus.Status) bool { return s.Name == name })]
			if s.State != livestatus.Candidate || len(s.Tables) == 0 || s.Logged.Certain {
				t.Errorf("%s: %+v", form, s)
			}
		}
	}
}

func TestARaceWithTheLogIsNoDisagreement(t *testing.T) {
	capture := fixture.Named("no-tpm-6.12")
	log, report := logOf(t, capture), reportsOf(t, capture, "start=0", "start=8")["by number"]
	var suspects []livestatus.Suspect
	expect := func(when string, uptime uint64, want livestatus.State) {
		t.Helper()
		statuses := livestatus.Compare(report, log)
		if suspects = livestatus.Confirm(statuses, uptime, suspects); statuses[0].State != want {
			t.Errorf("%s: %s, want %s", when, statuses[0].State, want)
		}
	}
	expect("in the first reading", 5000, livestatus.Unsettled)
	expect("a moment later", 5500, livestatus.Unsettled)
	expect("a second later", 6000, livestatus.Differs)
	for i := range log.Devices {
		log.Devices[i].Record--
	}
	expect("against another logged state", 9000, livestatus.Unsettled)
	expect("against that again", 11000, livestatus.Differs)
	report.Devices[0].Suspended = true
	expect("while suspended", 13000, livestatus.Unsettled)
	report.Devices[0].Suspended, report.Reading.RecordsBefore = false, 1
	expect("read before the last record", 15000, livestatus.Unsettled)
	expect("and again", 17000, livestatus.Unsettled)
}
