// Package measure times the engine in memory, and the hashing and signature checks that are its floor.
package measure

import (
	"io"
	"runtime"
	"runtime/pprof"
	"time"
)

// Sample is the cost of one repeat.
type Sample struct {
	CPU, Wall         time.Duration
	Records, Messages int
	Allocations       uint64
	// Resident is a whole process's peak, in bytes.
	Resident int64
}

// CPUPerRecord is in microseconds.
func (s Sample) CPUPerRecord() float64 { return s.CPU.Seconds() * 1e6 / float64(s.Records) }

// CPUPerMessage is in microseconds.
func (s Sample) CPUPerMessage() float64 { return s.CPU.Seconds() * 1e6 / float64(s.Messages) }

// RecordsPerSecond goes by the wall clock.
func (s Sample) RecordsPerSecond() float64 { return float64(s.Records) / s.Wall.Seconds() }

// Subject runs one repeat, and fails if the result is wrong. It writes a CPU profile of the
// timed part to profile, unless that is nil.
type Subject func(profile io.Writer) (Sample, error)

// timed charges work with all that the process does meanwhile, the garbage collector included.
func (w *Workload) timed(profile io.Writer, work func()) (Sample, error) {
	runtime.GC()
	if profile != nil {
		if err := pprof.StartCPUProfile(profile); err != nil {
			return Sample{}, err
		}
		defer pprof.StopCPUProfile()
	}
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	start, startCPU := time.Now(), processCPU()
	work()
	sample := Sample{CPU: processCPU() - startCPU, Wall: time.Since(start), Records: Records(w.Timed), Messages: len(w.Timed)}
	runtime.ReadMemStats(&after)
	sample.Allocations = after.Mallocs - before.Mallocs
	return sample, nil
}
