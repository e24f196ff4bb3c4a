//go:build unix

package sink

import (
	"syscall"
	"testing"
)

func cpuNanoseconds(b *testing.B) int64 {
	var usage syscall.Rusage
	must(b, syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
	return usage.Utime.Nano() + usage.Stime.Nano()
}

// BenchmarkBuffer gives this process's CPU time, the kernel's included, to buffer a record of the
// reference mix and send it to a real server.
func BenchmarkBuffer(b *testing.B) {
	d := newDatabase(b)
	round, records := roundOf(d, 250)
	round()
	size := d.Size()
	d.flush()
	b.ReportAllocs()
	start := cpuNanoseconds(b)
	for b.Loop() {
		round()
		d.flush()
	}
	b.ReportMetric(float64(cpuNanoseconds(b)-start)/float64(b.N*records), "cpu-ns/record")
	b.ReportMetric(float64(size)/float64(records), "wire-B/record")
}
