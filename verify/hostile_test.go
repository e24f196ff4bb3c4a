package verify_test

import (
	"bytes"
	"cmp"
	"fmt"
	"maps"
	"slices"
	"testing"

	"github.com/imaflow/imaflow/testdata/fixture"
	"github.com/imaflow/imaflow/verify"
)

// BenchmarkHostileMessage times one small message against little state and against much.
// The two should cost about the same.
func BenchmarkHostileMessage(b *testing.B) {
	run := func(b *testing.B, m *machine, message func() verify.Batch) {
		s := newSender(b, verify.Config{}, m.key())
		s.send("boot", 1, m.records, verify.Evidence{})
		for b.Loop() {
			batch := message()
			batch.Host, batch.Key, batch.Time, batch.BootID, batch.FirstRecord = s.host, s.key, epoch, "boot", s.host.Status().Records+1
			s.engine.Round([]verify.Batch{batch}, s.store)
		}
	}
	for _, records := range []int{10, 8000} {
		b.Run(fmt.Sprint("quote lacks a value/records=", records), func(b *testing.B) {
			m := newMachine()
			for i := range records {
				m.measure(fileEntry(fmt.Sprint("/", i)))
			}
			m.pcrs[0][0] = 1
			evidence := m.quote(0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10)
			run(b, m, func() verify.Batch { return verify.Batch{Evidence: evidence} })
		})
	}
	for _, targets := range []int{4, 24} {
		b.Run(fmt.Sprint("pieces never join/targets=", targets), func(b *testing.B) {
			m := newMachine()
			piece := func(index, variant int) entry {
				return bufferEntry("dm_table_load", fmt.Sprintf("%sname=a,uuid=,major=253,minor=0,minor_count=1,num_targets=99;target_index=%d,target_begin=%[2]d,target_len=1,%s",
					dmVersion, index, linearTarget(variant)))
			}
			for i := range 2 * targets {
				m.measure(piece(i%targets, i/targets))
			}
			m.measure(piece(50, 0))
			rename := volume{"a", 0}.rename("a").bytes()
			run(b, m, func() verify.Batch { return verify.Batch{Records: rename} })
		})
	}
}

// silentObserver drops the rows, which a store would allocate for.
type silentObserver struct{ *store }

func (silentObserver) Event(*verify.Event)        {}
func (silentObserver) Device(*verify.DeviceState) {}

func TestChurnDoesNotAllocate(t *testing.T) {
	const warmUp, runs, devices = 30, 10, 100
	var logs [][]byte
	for round := range warmUp + runs + 1 {
		var entries []entry
		for i := range devices {
			v := volume{fmt.Sprintf("v%06d", round*devices+i), i % 7}
			entries = append(entries, v.load(cryptTarget), v.resume(cryptTarget), v.remove(cryptTarget))
		}
		logs = append(logs, join(recordsOf(entries...)))
	}
	engine, out := verify.NewEngine(verify.Config{}), silentObserver{newStore()}
	batch := []verify.Batch{{Host: verify.NewHost("host"), BootID: "boot", FirstRecord: 1, Time: epoch}}
	round := func() {
		batch[0].Records, logs = logs[0], logs[1:]
		engine.Round(batch, out)
		batch[0].FirstRecord += 3 * devices
	}
	for range warmUp {
		round()
	}
	if got := testing.AllocsPerRun(runs, round); got > 0 || batch[0].Accepted != 3*devices {
		t.Errorf("%v allocations for %d records", got, batch[0].Accepted)
	}
}

// rowCounter counts the targets in the device rows that it passes on.
type rowCounter struct {
	*store
	targets int
}

func (c *rowCounter) Device(d *verify.DeviceState) {
	c.targets += len(d.Targets)
	c.store.Device(d)
}

func TestFloodAboutALargeTableWritesItOnceARound(t *testing.T) {
	records := split(t, fixture.Named("big-tables-6.12").Log(t))
	last := slices.IndexFunc(records, func(record []byte) bool {
		return bytes.Contains(record, []byte("name=linear-1000,")) && bytes.Contains(record, []byte("dm_device_resume"))
	})
	engine, host, out := verify.NewEngine(verify.Config{}), verify.NewHost("host"), &rowCounter{store: newStore()}
	engine.Round([]verify.Batch{{Host: host, BootID: "boot", FirstRecord: 1, Records: join(records[:last+1])}}, out)

	var flood []verify.Batch
	for i := range 100 {
		flood = append(flood, verify.Batch{Host: host, BootID: "boot", FirstRecord: uint64(last + 2 + i), Records: records[last]})
	}
	out.targets = 0
	engine.Round(flood, out)
	newest := slices.MaxFunc(slices.Collect(maps.Values(out.latest)), func(a, b row) int { return cmp.Compare(a.record, b.record) })
	if out.targets != 1000 || newest.record != uint64(last+101) {
		t.Errorf("%d targets were written, as of record %d", out.targets, newest.record)
	}
}

func TestTablesThatSharePiecesAreDescribedOnce(t *testing.T) {
	const targets, tables = 500, 50
	piece := func(index, start int) entry {
		return bufferEntry("dm_table_load", fmt.Sprintf("%sname=a,uuid=,major=253,minor=0,minor_count=1,num_targets=%d;target_index=%d,target_begin=%[3]d,target_len=1,%s",
			dmVersion, targets, index, linearTarget(start)))
	}
	var entries []entry
	for i := range targets - 1 {
		entries = append(entries, piece(i, 0))
	}
	for i := range tables {
		entries = append(entries, piece(targets-1, i))
	}
	log := join(recordsOf(entries...))
	var candidates int
	allocations := testing.AllocsPerRun(1, func() {
		candidates = len(policyReport(t, verify.FileConfig{}, log).Devices[0].Candidates)
	})
	if candidates != tables || allocations > targets*tables {
		t.Errorf("%v allocations for %d candidates", allocations, candidates)
	}
}

func TestLearningDoesNotCompareEveryPairOfDevices(t *testing.T) {
	const devices = 1500
	var entries []entry
	for i := range devices {
		v := volume{fmt.Sprint("v", i), i}
		entries = append(entries, v.load(linearTarget(0)), v.resume(linearTarget(0)))
	}
	log := join(recordsOf(entries...))
	if got := testing.AllocsPerRun(1, func() { learnedPolicy(t, log) }); got > devices*devices/2 {
		t.Errorf("%v allocations for %d devices", got, devices)
	}
}
