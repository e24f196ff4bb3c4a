//go:build linux

package main

import (
	"fmt"

	"golang.org/x/sys/cpu"

	"github.com/imaflow/imaflow/bench"
	"github.com/imaflow/imaflow/bench/internal/measure"
)

var rows = []row{
	{"fleet", "a host's quote, restart and reboot, in imaflow run and ClickHouse together", fleetRow},
	{"breach", "from producing a breach to reading its verdict, in a steady fleet", breachRow},
	{"engine", "decode and verify in memory, beside evmctl and the bare hash kernels", engineRow},
	{"allocations", "allocations a record once devices are known", allocationsRow},
	{"vector", "the engine on each vector kernel, beside itself on the standard library", vectorRow},
	{"verify", "imaflow verify as a whole process, beside evmctl", verifyRow},
	{"run", "imaflow run as a whole process, beside evmctl; its throughput", runRow},
	{"steady", "a steady fleet in memory, beside the bare signature check", steadyRow},
	{"steady-run", "a steady fleet through imaflow run; its resident memory", steadyRunRow},
	{"workers", "two workers beside one, in memory", workersRow},
	{"hosts", "ten times the hosts", hostsRow},
	{"records", "ten times the records", recordsRow},
	{"targets", "ten times the targets", targetsRow},
	{"files", "the file-heavy mix in binary and ASCII, beside evmctl", filesRow},
	{"allowlist", "the file-heavy mix against a million digests, beside itself unjudged and Keylime", allowlistRow},
	{"keylime", "the engine beside Keylime on the same ASCII records", keylimeRow},
	{"delay", "from producing a record to reading its alert, at half load", delayRow},
	{"storage", "ClickHouse bytes an event, and the ready-made questions at 10 million events", storageRow},
}

// reference is the usual size: batches of 200, each with an ECDSA quote. Two batches fill a host's
// history of removed devices, so what follows is the steady state.
func (s *session) reference() measure.Plan {
	return measure.Plan{Fleet: bench.Config{Hosts: s.scaled(1000)}, Warm: 2, Timed: 1}
}

// recordsOnly leaves the signatures out of the timed part, as evmctl and the hash kernels do.
func recordsOnly(plan measure.Plan) job {
	return job{Plan: plan, Engine: measure.EngineOptions{QuoteAfter: true}}
}

func (s *session) steady() measure.Plan {
	return measure.Plan{Fleet: bench.Config{Hosts: s.scaled(100_000), Mix: bench.Steady}, Warm: 1, Timed: 1}
}

func engineRow(s *session) ([]line, error) {
	plan := s.reference()
	r, err := s.compare(s.inMemory("engine", recordsOnly(plan)), s.evmctl(plan.Generate().Timed),
		s.inMemory("kernels", job{Plan: plan, Floor: hashingOnly}), s.inMemory("quoted", job{Plan: plan}))
	if err != nil {
		return nil, err
	}
	return []line{
		perRecord(fmt.Sprintf("%d hosts, batches of 200", plan.Fleet.Hosts), r[0], "evmctl", r[1]).atLeast(costRatio(r[1], r[0]), 5.5),
		perRecord("the same", r[0], "bare kernels", r[2]).atMost(costRatio(r[0], r[2]), 2.3),
		perRecord("the same with an ECDSA quote a batch", r[3], "evmctl", r[1]).times(costRatio(r[1], r[3])),
		{measure: "allocations a record, every device new", ours: fmt.Sprintf("%.3f", float64(r[0].Allocations)/float64(r[0].Records))},
	}, nil
}

// allocationsRow doubles the records and keeps the messages, since the standard library allocates
// for each signature that it checks.
func allocationsRow(s *session) ([]line, error) {
	single := measure.Plan{Fleet: bench.Config{Hosts: 16, Devices: 3, Batch: 201}, Warm: 8, Timed: 8}
	double := single
	double.Fleet.Batch *= 2
	r, err := s.compare(s.inMemory("single", job{Plan: single}), s.inMemory("double", job{Plan: double}))
	if err != nil {
		return nil, err
	}
	const strays = 0.005 // the runtime's own, and a buffer that grows once
	each := max(0, float64(r[1].Allocations)-float64(r[0].Allocations)) / float64(r[1].Records-r[0].Records)
	return []line{
		{measure: "for each further record, devices known", ours: fmt.Sprintf("%.2f", each), target: "0", verdict: judge(each < strays)},
		{measure: "for each message with its quote", ours: fmt.Sprintf("%.1f", float64(r[0].Allocations)/float64(r[0].Messages))},
	}, nil
}

// vectorKernel is one that this CPU can run, with the gain over the standard library that it
// aims for and the gain below which the gate fails.
type vectorKernel struct {
	name         string
	target, gate float64
}

// vectorKernels asks the CPU, not multihash, whose choice is under test. The best comes first.
func vectorKernels() []vectorKernel {
	var kernels []vectorKernel
	if cpu.X86.HasAVX512F && cpu.X86.HasAVX512BW && cpu.X86.HasAVX512VL {
		kernels = append(kernels, vectorKernel{"avx512", 3, 1.4})
	}
	if cpu.X86.HasAVX2 {
		kernels = append(kernels, vectorKernel{"avx2", 1.6, 1.2})
	}
	return kernels
}

var noVectorKernel = []line{{measure: "not measured: this CPU has no vector kernel"}}

func (s *session) onKernel(kernel string, j job) side {
	return s.inMemory(kernel, j, append([]string{"IMAFLOW_HASH=" + kernel}, withoutSHANI...)...)
}

func vectorRow(s *session) ([]line, error) {
	kernels, j := vectorKernels(), recordsOnly(s.reference())
	if len(kernels) == 0 {
		return noVectorKernel, nil
	}
	sides := []side{s.onKernel("std", j)}
	for _, k := range kernels {
		sides = append(sides, s.onKernel(k.name, j))
	}
	r, err := s.compare(sides...)
	if err != nil {
		return nil, err
	}
	var lines []line
	for i, k := range kernels {
		lines = append(lines, perRecord(k.name+", without SHA-NI", r[i+1], "std", r[0]).atLeast(costRatio(r[0], r[i+1]), k.target))
	}
	return lines, nil
}

func besideSignatures(what string, ours, bare measure.Sample) line {
	return line{measure: what + ", a message", ours: micros(ours.CPUPerMessage()), beside: micros(bare.CPUPerMessage()) + " signature"}
}

func steadyRow(s *session) ([]line, error) {
	ecdsa, rsa := s.steady(), s.steady()
	// Signing with RSA is too slow to prepare a whole fleet.
	rsa.Fleet.Keys, rsa.Fleet.Hosts, rsa.Timed = bench.RSA, s.scaled(500), 4
	r, err := s.compare(
		s.inMemory("ecdsa", job{Plan: ecdsa}), s.inMemory("ecdsa-bare", job{Plan: ecdsa, Floor: signaturesOnly}),
		s.inMemory("rsa", job{Plan: rsa}), s.inMemory("rsa-bare", job{Plan: rsa, Floor: signaturesOnly}))
	if err != nil {
		return nil, err
	}
	return []line{
		besideSignatures(fmt.Sprintf("%d hosts, ECDSA", ecdsa.Fleet.Hosts), r[0], r[1]).atMost(costRatio(r[0], r[1]), 1.5),
		besideSignatures(fmt.Sprintf("%d hosts, RSA", rsa.Fleet.Hosts), r[2], r[3]).atMost(costRatio(r[2], r[3]), 1.5),
	}, nil
}

func workersRow(s *session) ([]line, error) {
	plan := s.reference()
	r, err := s.compare(s.inMemory("two", job{Plan: plan, Engine: measure.EngineOptions{Workers: 2}}), s.inMemory("one", job{Plan: plan}))
	if err != nil {
		return nil, err
	}
	two, one := r[0].RecordsPerSecond(), r[1].RecordsPerSecond()
	l := line{measure: "two workers, records by the wall clock", ours: perSecond(two), beside: perSecond(one) + " one worker"}
	return []line{l.atLeast(two/one, 1.8)}, nil
}

func (s *session) growth(what string, usual, large measure.Plan) ([]line, error) {
	r, err := s.compare(s.inMemory("large", job{Plan: large}), s.inMemory("usual", job{Plan: usual}))
	if err != nil {
		return nil, err
	}
	return []line{perRecord(what, r[0], "at a tenth", r[1]).atMost(costRatio(r[0], r[1]), 1.2)}, nil
}

func hostsRow(s *session) ([]line, error) {
	large := s.reference()
	large.Fleet.Hosts *= 10
	return s.growth(fmt.Sprintf("%d hosts", large.Fleet.Hosts), s.reference(), large)
}

func recordsRow(s *session) ([]line, error) {
	large := s.reference()
	large.Timed *= 10
	return s.growth("2000 records a host", s.reference(), large)
}

// targetsRow starts from tables that already fill their records: a record with ten times the rows
// would have ten times the bytes to hash.
func targetsRow(s *session) ([]line, error) {
	usual := measure.Plan{Fleet: bench.Config{Hosts: s.scaled(50), Targets: 400}, Warm: 1, Timed: 2}
	large := usual
	large.Fleet.Targets *= 10
	return s.growth("4000 targets a table", usual, large)
}

func filesRow(s *session) ([]line, error) {
	binary := s.reference()
	binary.Fleet.Mix = bench.Files
	ascii := binary
	ascii.Fleet.ASCII = true
	r, err := s.compare(s.inMemory("binary", job{Plan: binary}), s.inMemory("ascii", job{Plan: ascii}), s.evmctl(binary.Generate().Timed))
	if err != nil {
		return nil, err
	}
	return []line{
		perRecord("file-heavy mix, binary", r[0], "evmctl", r[2]).times(costRatio(r[2], r[0])),
		perRecord("file-heavy mix, ASCII", r[1], "evmctl, binary", r[2]).times(costRatio(r[2], r[1])),
	}, nil
}
