//go:build linux

package main

import (
	"slices"

	"github.com/imaflow/imaflow/bench"
	"github.com/imaflow/imaflow/bench/internal/measure"
)

// The gate holds only counts, and ratios between sides that run in turn, so that it means the same
// on any CPU. Its limits are far looser than the targets: it is there to catch a lost fast path.
var gateRows = []row{
	{"vector", "the engine uses the CPU's vector unit", patiently(gateVector)},
	{"allocations", "a record of a known device allocates nothing", allocationsRow},
	{"steady", "a quote costs little more than its signature", patiently(gateSteady)},
	{"fleet", "a quote, a restart and a reboot move few bytes", gateFleet},
	{"allowlist", "a million digests fit in 256 MiB, and judging by them costs little", patiently(gateAllowlist)},
}

// gateRepeats are many and short, so that on a busy machine some run undisturbed.
const gateRepeats = 10

// gateTries is how often a ratio is measured before it is called short.
const gateTries = 4

// patiently measures again while a ratio is short. Noise passes; a regression stays.
func patiently(run func(*session) ([]line, error)) func(*session) ([]line, error) {
	return func(s *session) ([]line, error) {
		s.Repeats = max(s.Repeats, gateRepeats)
		for try := 1; ; try++ {
			lines, err := run(s)
			if err != nil || try == gateTries || !slices.ContainsFunc(lines, func(l line) bool { return l.verdict == short }) {
				return lines, err
			}
		}
	}
}

func gateVector(s *session) ([]line, error) {
	kernels := vectorKernels()
	if len(kernels) == 0 {
		return noVectorKernel, nil
	}
	j := job{Plan: measure.Plan{Fleet: bench.Config{Hosts: 64, Devices: 3}, Warm: 1, Timed: 1}}
	r, err := s.compare(s.inMemory("default", j, withoutSHANI...), s.onKernel("std", j))
	if err != nil {
		return nil, err
	}
	return []line{perRecord("default kernel, without SHA-NI", r[0], "std", r[1]).atLeast(costRatio(r[1], r[0]), kernels[0].gate)}, nil
}

func gateSteady(s *session) ([]line, error) {
	plan := measure.Plan{Fleet: bench.Config{Hosts: 256, Mix: bench.Steady}, Warm: 1, Timed: 2}
	r, err := s.compare(s.inMemory("engine", job{Plan: plan}), s.inMemory("bare", job{Plan: plan, Floor: signaturesOnly}))
	if err != nil {
		return nil, err
	}
	return []line{besideSignatures("steady fleet", r[0], r[1]).atMost(costRatio(r[0], r[1]), 1.8)}, nil
}
