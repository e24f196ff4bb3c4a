package bench_test

import (
	"fmt"

	"github.com/imaflow/imaflow/bench"
)

func ExampleFleet() {
	fleet := bench.NewFleet(bench.Config{Seed: 1, Hosts: 2, Batch: 50})
	fleet.Round()
	fleet.Hosts[1].Plant(bench.Gap)
	for _, m := range fleet.Round() {
		fmt.Println(m.Host, "sends", m.Count, "records from", m.FirstRecord)
	}
	// Output:
	// host-001 sends 50 records from 51
	// host-002 sends 50 records from 54
}
