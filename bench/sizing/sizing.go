// Package sizing measures what this machine's cores can verify, with no outside tool or server.
package sizing

import (
	"context"
	"math"
	"runtime"
	"time"

	"github.com/imaflow/imaflow/bench"
	"github.com/imaflow/imaflow/bench/internal/measure"
	"github.com/imaflow/imaflow/verify/multihash"
)

// Result holds the engine's speed in memory, and what follows from it for a fleet.
type Result struct {
	// Kernel names the hash implementation in use.
	Kernel string `json:"kernel"`
	Cores  int    `json:"cores"`

	// These count what one core does in a second of CPU time. Records come in batches of 200
	// with a quote each, and quotes with 0 to 5 records each.
	DMRecords   float64 `json:"dm_records_per_core_second"`
	FileRecords float64 `json:"file_records_per_core_second"`
	ECDSAQuotes float64 `json:"ecdsa_quotes_per_core_second"`
	RSAQuotes   float64 `json:"rsa_quotes_per_core_second"`

	// DMRecordsAllCores goes by the wall clock, with a worker on each core.
	DMRecordsAllCores float64 `json:"dm_records_per_second_all_cores"`

	// These are calculated from ECDSAQuotes: the cores that 100,000 hosts keep busy by quoting once a minute.
	ProcessorCores  float64 `json:"processor_cores_per_100000_hosts"`
	ClickHouseCores float64 `json:"clickhouse_cores_per_100000_hosts"`
}

// These are what a quote costs each in the row fleet of bench/cmd/speed, in signature checks.
const processorChecks, clickHouseChecks = 1.85, 0.45

// Measure repeats each workload for its share of the duration, at least once, and keeps the best repeat.
func Measure(ctx context.Context, duration time.Duration) (Result, error) {
	kernel, err := multihash.Kernel()
	if err != nil {
		return Result{}, err
	}
	r := Result{Kernel: kernel, Cores: runtime.GOMAXPROCS(0)}
	records := func(s measure.Sample) float64 { return 1e6 / s.CPUPerRecord() }
	quotes := func(s measure.Sample) float64 { return 1e6 / s.CPUPerMessage() }
	parts := []struct {
		best           *float64
		fleet          bench.Config
		timed, workers int
		rate           func(measure.Sample) float64
	}{
		{&r.DMRecords, bench.Config{Hosts: 128}, 2, 1, records},
		{&r.FileRecords, bench.Config{Hosts: 128, Mix: bench.Files}, 3, 1, records},
		{&r.ECDSAQuotes, bench.Config{Hosts: 256, Mix: bench.Steady}, 4, 1, quotes},
		{&r.RSAQuotes, bench.Config{Hosts: 10, Mix: bench.Steady, Keys: bench.RSA}, 60, 1, quotes},
		{&r.DMRecordsAllCores, bench.Config{Hosts: 64 * r.Cores}, 2, r.Cores, measure.Sample.RecordsPerSecond},
	}
	for _, part := range parts {
		workload := measure.Plan{Fleet: part.fleet, Warm: 1, Timed: part.timed}.Generate()
		subject, err := workload.Engine(measure.EngineOptions{Workers: part.workers})
		if err != nil {
			return Result{}, err
		}
		for start := time.Now(); *part.best == 0 || time.Since(start) < duration/time.Duration(len(parts)); {
			if err := ctx.Err(); err != nil {
				return Result{}, err
			}
			sample, err := subject(nil)
			if err != nil {
				return Result{}, err
			}
			if sample.CPU > 0 { // a coarse clock can miss a repeat
				*part.best = max(*part.best, math.Round(part.rate(sample)))
			}
		}
	}
	checking := 100_000.0 / 60 / r.ECDSAQuotes
	r.ProcessorCores, r.ClickHouseCores = processorChecks*checking, clickHouseChecks*checking
	return r, nil
}
