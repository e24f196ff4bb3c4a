package multihash

import (
	"crypto"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"
)

// referenceMessages returns records with the lengths of the reference mix, back
// to back as in a log: each one's template data, then the dm payload within it.
func referenceMessages(n int) [][]byte {
	random := newRandom()
	templateData := []int{590, 315, 345, 545, 315, 345, 320, 285, 315} // load, resume and remove of verity, crypt and linear
	log := randomBytes(random, n*400+1000)
	var messages [][]byte
	for len(messages) < n {
		length := templateData[random.IntN(len(templateData))] + random.IntN(16) - 8
		messages = append(messages, log[:length], log[68:length])
		log = log[length+39:]
	}
	return messages[:n]
}

// besideStd alternates a job between each kernel and the standard library. It
// reports the kernel's fastest run, by the unit, and how many times faster that
// is than the standard library's, since a busy machine only ever adds time.
// GODEBUG=cpu.sha=off gives the figures for a CPU without the SHA extensions.
func besideStd(b *testing.B, forced bool, units int, unit string, job func(*Hasher)) {
	kernels := testKernels()
	for _, name := range slices.Sorted(maps.Keys(kernels)) {
		if name == "std" || strings.HasSuffix(name, "-nosha") || strings.HasPrefix(name, "only-") != forced {
			continue
		}
		b.Run(name, func(b *testing.B) {
			hashers := []Hasher{{kernels[name]}, {&stdKernel}}
			fastest := []time.Duration{time.Hour, time.Hour}
			repeats := 1 + 256/units
			for b.Loop() {
				for i := range hashers {
					start := time.Now()
					for range repeats {
						job(&hashers[i])
					}
					fastest[i] = min(fastest[i], time.Since(start))
				}
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(float64(fastest[0])/float64(units*repeats), "ns/"+unit)
			b.ReportMetric(float64(fastest[1])/float64(fastest[0]), "x-std")
		})
	}
}

func benchmarkSum(b *testing.B, forced bool, alg crypto.Hash, messages [][]byte) {
	dst, blocks := make([]byte, len(messages)*alg.Size()), loadUpTo(messages, maxLaneBytes).blocks
	besideStd(b, forced, blocks, "block", func(h *Hasher) { h.Sum(alg, dst, messages) })
}

func benchmarkExtend(b *testing.B, forced bool, alg crypto.Hash, count, shortest, longest int) {
	random, chains, total := newRandom(), make([]Chain, count), 0
	for i := range chains {
		steps := shortest + random.IntN(longest-shortest+1)
		chains[i], total = randomChain(random, alg, steps), total+steps
	}
	besideStd(b, forced, total, "extend", func(h *Hasher) { h.Extend(alg, chains) })
}

func BenchmarkSum(b *testing.B) {
	for _, alg := range laneAlgorithms {
		for _, count := range []int{2, 4, 8, 20, 400, 4000} {
			b.Run(fmt.Sprintf("%v/messages=%d", alg, count), func(b *testing.B) {
				benchmarkSum(b, false, alg, referenceMessages(count))
			})
		}
	}
}

func BenchmarkExtend(b *testing.B) {
	for _, alg := range laneAlgorithms {
		for _, c := range []struct{ count, shortest, longest int }{
			{1, 1, 1}, {1, 2000, 2000}, {3, 200, 200}, {64, 100, 300}, {1000, 0, 5},
		} {
			b.Run(fmt.Sprintf("%v/chains=%dx%d-%d", alg, c.count, c.shortest, c.longest), func(b *testing.B) {
				benchmarkExtend(b, false, alg, c.count, c.shortest, c.longest)
			})
		}
	}
}

// BenchmarkRoutines keeps every lane of each routine busy. Its time by the
// unit, multiplied by the lanes, is the routine's cost.
func BenchmarkRoutines(b *testing.B) {
	for _, alg := range laneAlgorithms {
		b.Run(fmt.Sprintf("%v/sum", alg), func(b *testing.B) { benchmarkSum(b, true, alg, referenceMessages(2000)) })
		b.Run(fmt.Sprintf("%v/extend", alg), func(b *testing.B) { benchmarkExtend(b, true, alg, maxLanes, 200, 200) })
	}
}
