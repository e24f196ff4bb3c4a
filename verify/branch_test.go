package verify_test

import (
	"fmt"
	"testing"

	"github.com/imaflow/imaflow/verify"
)

// branchLog notes the branch that each dm event was last reported on.
type branchLog struct {
	*store
	branches map[uint64]uint64
}

func (l *branchLog) Event(e *verify.Event) { l.branches[e.Record] = e.Branch }

type placed struct {
	partition int32
	offset    int64
	boot      string
	first     uint64
	records   [][]byte
	evidence  verify.Evidence
}

// branchesAfter applies messages as one worker would, with a checkpoint after each.
func branchesAfter(key *verify.Key, messages ...placed) map[uint64]uint64 {
	log, host := &branchLog{newStore(), map[uint64]uint64{}}, verify.NewHost("host")
	for _, m := range messages {
		verify.NewEngine(verify.Config{}).Round([]verify.Batch{{
			Host: host, Key: key, BootID: m.boot, FirstRecord: m.first, Records: join(m.records), Evidence: m.evidence,
			Time: epoch, HasPosition: true, Position: verify.Position{Partition: m.partition, Offset: m.offset},
		}}, log)
		host = must(verify.RestoreHost("host", host.AppendCheckpoint(nil)))
	}
	return log.branches
}

// A worker need not hear of a message on another partition that adds no record, and its
// successor after a crash may. Both must write the same rows.
func TestOnlyNewRecordsStartABranch(t *testing.T) {
	honest := sceneOf(t, "uefi-6.12")
	start := placed{partition: 3, offset: 1, boot: "boot", first: 1, records: honest.records[:4]}
	rest := placed{partition: 3, offset: 2, boot: "boot", first: 5, records: honest.records[4:]}
	home := branchesAfter(honest.key, start, rest)[5]
	for name, c := range map[string]struct {
		between  placed
		branches bool
	}{
		"a heartbeat":  {placed{boot: "boot", first: 5}, false},
		"a repeat":     {placed{boot: "boot", first: 1, records: honest.records[:4]}, false},
		"a rejection":  {placed{boot: "boot", first: 5, records: [][]byte{[]byte("not a log")}}, false},
		"another boot": {placed{boot: "other", first: 1, records: honest.records[:2]}, false},
		"a record":     {placed{boot: "boot", first: 5, records: honest.records[4:5]}, true},
		"a gap":        {placed{boot: "boot", first: 6}, true},
	} {
		c.between.partition = 7
		got := branchesAfter(honest.key, start, c.between, rest)[6]
		if got == 0 || (got != home) != c.branches {
			t.Errorf("after %s elsewhere, record 6 is on branch %d; without it, on %d", name, got, home)
		}
	}
}

// A worker that saw no break gives the old generation the records that another gave the new one.
func TestAReplacedGenerationResumesOnANewBranch(t *testing.T) {
	honest := sceneOf(t, "uefi-6.12")
	end := uint64(len(honest.records))
	messages := []placed{
		{boot: "boot", first: 1, records: honest.records, evidence: honest.evidence},
		{boot: "boot", first: end + 2},
		{boot: "boot", first: 1, records: honest.records[:1]},
	}
	// Claimed boots push the new generation out.
	for i := range 3 {
		messages = append(messages, placed{boot: fmt.Sprint("claimed-", i), first: 1, records: honest.records[:1]})
	}
	messages = append(messages, placed{boot: "boot", first: end + 2, records: honest.records[4:5]})
	for i := range messages {
		messages[i].offset = int64(i)
	}
	if got := branchesAfter(honest.key, messages...); got[end+2] == 0 || got[end+2] == got[5] {
		t.Errorf("record %d is on branch %d, and record 5 on %d", end+2, got[end+2], got[5])
	}
}
