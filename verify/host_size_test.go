package verify_test

import (
	"fmt"
	"runtime"
	"testing"

	"github.com/imaflow/imaflow/verify"
)

func liveHeap() int {
	var stats runtime.MemStats
	runtime.GC()
	runtime.GC() // Pools take two.
	runtime.ReadMemStats(&stats)
	return int(stats.HeapAlloc)
}

// A processor keeps within its limit on memory by Size, so no log may make a host much larger than that.
func TestAHostTakesAboutItsSize(t *testing.T) {
	for name, record := range map[string]func(v volume, i int) entry{
		"tables that were only cited": func(v volume, i int) entry { return v.resume(linearTarget(i)) },
		"tables":                      func(v volume, i int) entry { return v.load(fmt.Sprint("target_name=x,target_version=", i, ";")) },
		"names":                       func(v volume, i int) entry { return volume{fmt.Sprint(i), v.minor}.rename(fmt.Sprint(i + 1)) },
		"devices":                     func(v volume, i int) entry { return volume{"", v.minor*100 + i}.resume("") },
		"pieces": func(v volume, i int) entry {
			return bufferEntry("dm_table_load", fmt.Sprintf("%sname=,uuid=,major=1,minor=%d,minor_count=1,num_targets=15;target_index=%d,target_begin=%d,target_len=1,", dmVersion, v.minor, min(i, 14), i))
		},
	} {
		before, host := liveHeap(), verify.NewHost("host")
		engine, next := verify.NewEngine(verify.Config{}), 1
		for minor := range 400 {
			var entries []entry
			for i := range 30 {
				entries = append(entries, record(volume{"v", minor}, i))
			}
			engine.Round([]verify.Batch{{Host: host, BootID: "boot", FirstRecord: uint64(next), Records: join(recordsOf(entries...))}}, silentObserver{newStore()})
			next += len(entries)
		}
		taken := liveHeap() - before
		restored := must(verify.RestoreHost("host", host.AppendCheckpoint(nil)))
		// A restored host has less room for its PCRs' past values.
		if size := host.Size(); taken > size*3/2 || size > taken*2 || max(size-restored.Size(), restored.Size()-size) > 32<<10 {
			t.Errorf("%s: the host takes %d bytes; its size is %d, and %d when restored", name, taken, size, restored.Size())
		}
	}
}

func TestShortRecordsCannotOutgrowTheLimits(t *testing.T) {
	host, engine := verify.NewHost("host"), verify.NewEngine(verify.Config{})
	const perBoot = 16000
	var log []byte
	for i := range perBoot {
		log = append(log, volume{"", i}.resume("").in(uint32(8+i%4)).bytes()...)
	}
	for boot := range 4 {
		engine.Round([]verify.Batch{{Host: host, BootID: fmt.Sprint(boot), FirstRecord: 1, Records: log}}, silentObserver{newStore()})
	}
	// 16 MiB are shared, and each of the 16 sets of devices is left 1 MiB.
	if size := host.Size(); size > 32<<20 {
		t.Errorf("the host's size is %d MiB", size>>20)
	}
}
