//go:build unix

package faults_test

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/imaflow/imaflow/ingest"
)

func setting(t *testing.T, name string, otherwise int) int {
	if os.Getenv(name) == "" {
		return otherwise
	}
	n, err := strconv.Atoi(os.Getenv(name))
	check(t, err)
	return n
}

// By default, each fault is injected once.
func TestFaultsChangeNoResult(t *testing.T) {
	t.Parallel()
	kinds := faults()
	count, seed := setting(t, "IMAFLOW_TEST_FAULTS", len(kinds)), uint64(setting(t, "IMAFLOW_TEST_SEED", 1))
	load := newWorkload(t, seed)

	compareWithUndisturbed(t, load, func(t *testing.T) *rig {
		s := &storm{rig: newRig(t, load.keys), load: load, random: rand.New(rand.NewPCG(seed, 2))}
		s.startOne()
		s.round()
		for i := range count {
			if i%len(kinds) == 0 {
				s.random.Shuffle(len(kinds), func(a, b int) { kinds[a], kinds[b] = kinds[b], kinds[a] })
			}
			start := time.Now()
			kinds[i%len(kinds)].inject(s)
			t.Logf("fault %d: %s (%.1f s)", i+1, kinds[i%len(kinds)].name, time.Since(start).Seconds())
		}
		return s.rig
	})
}

// compareWithUndisturbed gives one calm processor all that disturb has sent, and expects the same results.
func compareWithUndisturbed(t *testing.T, load *workload, disturb func(*testing.T) *rig) {
	var got, want map[string][]string
	if !t.Run("disturbed", func(t *testing.T) {
		r := disturb(t)
		// Each host's last message is then the same in both runs.
		r.send(load.next())
		r.catchUp()
		r.awaitPublished()
		r.stopAll()
		got = r.results()
	}) {
		return
	}
	if !t.Run("undisturbed", func(t *testing.T) {
		r := newRig(t, load.keys)
		r.start("--workers", "1")
		from := 0
		for _, before := range slices.Sorted(maps.Keys(load.changes)) {
			r.send(slices.Concat(load.rounds[from:before]...))
			for _, c := range load.changes[before] {
				r.apply(c, func() {})
			}
			from = before
		}
		r.send(slices.Concat(load.rounds[from:]...))
		r.catchUp()
		r.awaitPublished()
		r.stopAll()
		want = r.results()
		checkAgainstFleet(r, load, want)
	}) {
		return
	}
	for _, name := range slices.Sorted(maps.Keys(want)) {
		t.Logf("%s: %d rows", name, len(want[name]))
		expectRows(t, name, got[name], want[name])
	}
}

// checkAgainstFleet holds the undisturbed run to what the simulator did, so that two runs
// cannot agree by both being empty or both being wrong.
func checkAgainstFleet(r *rig, load *workload, results map[string][]string) {
	t := r.t
	for _, view := range []string{"dm_events", "dm_targets", "devices", "hosts", "anomalies", "measurements", "verdicts", "findings"} {
		if len(results["view "+strconv.Quote(view)]) == 0 {
			t.Errorf("the view %s is empty", view)
		}
	}
	r.checkVerdicts(load)
	const honest = "details['rule'] != '" + strictRule + "' AND NOT startsWith(host, 'rogue-') AND host != '" + garbler + "'"
	expectRows(t, "alarms on honest hosts", r.query("SELECT host, kind, message FROM anomalies WHERE severity != 'info' AND "+honest), nil)

	var lengths []string
	for host, records := range load.logged {
		lengths = append(lengths, fmt.Sprintf("%q %d", host, records))
	}
	// Until a new boot is quoted, the view keeps to the old one.
	lengths = slices.DeleteFunc(lengths, func(row string) bool {
		return !strings.HasPrefix(row, `"steady-`) && !strings.HasPrefix(row, `"ascii-`)
	})
	slices.Sort(lengths)
	expectRows(t, "attested hosts", r.query("SELECT host, attested_records FROM hosts WHERE status = 'attested' AND match(host, '^(steady|ascii)-')"), lengths)

	found := r.query("SELECT DISTINCT host, kind FROM anomalies")
	for planted := range load.planted {
		if !slices.Contains(found, fmt.Sprintf("%q %q", planted.host, planted.kind)) {
			t.Errorf("%s was planted on %s and not found", planted.kind, planted.host)
		}
	}
	expectRows(t, "the anomaly topic beside the view", results[ingest.TopicAnomalies], r.query("SELECT host, kind, id FROM anomalies"))
	if n := len(results[ingest.TopicRejected]); n != len(load.rounds) {
		t.Errorf("%d messages were rejected, want %d", n, len(load.rounds))
	}
}

// expectRows compares sorted rows.
func expectRows(t *testing.T, name string, got, want []string) {
	t.Helper()
	if slices.Equal(got, want) {
		return
	}
	t.Errorf("%s: got %d rows, want %d\nunexpected:\n%s\nmissing:\n%s", name, len(got), len(want), notIn(got, want), notIn(want, got))
}

func notIn(rows, others []string) string {
	var absent []string
	for _, row := range rows {
		if _, found := slices.BinarySearch(others, row); !found && len(absent) < 8 {
			absent = append(absent, fmt.Sprintf("  %.500s", row))
		}
	}
	return strings.Join(absent, "\n")
}
