package timeline

import (
	"fmt"
	"slices"
	"testing"

	"github.com/imaflow/imaflow/sink/internal/console/read"
)

// step is an event of one device. A load has a target on each of the disks, numbered from first.
type step struct {
	event, hash string
	forged      bool
	size, first uint32
	disks       []string
}

func loadOf(hash, disk string) step {
	return step{event: "dm_table_load", hash: hash, size: 1, disks: []string{disk}}
}
func resumeOf(hash string) step { return step{event: "dm_device_resume", hash: hash} }

func hostOf(steps []step) *read.Host {
	h := new(read.Host)
	for i, s := range steps {
		record := uint64(i + 1)
		h.Events = append(h.Events, read.Event{Record: record, Event: s.event, TableHash: s.hash, NumTargets: s.size, Attested: !s.forged})
		for n, disk := range s.disks {
			h.Targets = append(h.Targets, read.Target{
				Record: record, Attested: !s.forged, TableHash: s.hash, Index: s.first + uint32(n), Type: "linear", Attrs: map[string]string{"disk": disk},
			})
		}
	}
	slices.Reverse(h.Events)
	slices.Reverse(h.Targets)
	return h
}

func TestAReloadIsComparedWithTheActiveTable(t *testing.T) {
	forged := func(s step) step { s.forged = true; return s }
	part := func(first uint32, disk string) step {
		return step{event: "dm_table_load", size: 2, first: first, disks: []string{disk}}
	}
	for name, c := range map[string]struct {
		steps []step
		want  string
	}{
		"reload":            {[]step{loadOf("a", "1"), resumeOf("a"), loadOf("b", "2")}, "was reloaded as [{disk 1 2}]"},
		"never resumed":     {[]step{loadOf("a", "1"), resumeOf("a"), loadOf("b", "2"), loadOf("c", "3")}, "was reloaded as [{disk 1 3}]"},
		"number used again": {[]step{loadOf("a", "1"), resumeOf("a"), {event: "dm_device_remove"}, loadOf("b", "2")}, "was loaded as []"},
		"unlogged table":    {[]step{loadOf("a", "1"), resumeOf("x"), loadOf("b", "2")}, "was reloaded as []"},
		"dropped repeat":    {[]step{loadOf("a", "1"), loadOf("b", "2"), resumeOf("b"), resumeOf("a"), loadOf("c", "3")}, "was reloaded as [{disk 1 3}]"},
		"forgery between":   {[]step{loadOf("a", "1"), resumeOf("a"), forged(loadOf("f", "9")), forged(resumeOf("f")), loadOf("b", "2")}, "was reloaded as [{disk 1 2}]"},
		"several records":   {[]step{part(0, "1"), part(1, "2"), resumeOf("a"), part(0, "1"), part(1, "3")}, "was reloaded as [{target 1: disk 2 3}]"},
		"last target lost":  {[]step{part(0, "1"), part(1, "2"), resumeOf("a"), part(0, "1")}, "was reloaded as []"},
	} {
		last := Of(hostOf(c.steps))[0]
		if got := fmt.Sprint(last.Action, " ", last.Changes); got != c.want {
			t.Errorf("%s: %s, want %s", name, got, c.want)
		}
	}
}
