package main

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"strconv"
	"time"

	"github.com/imaflow/imaflow/bench/sizing"
)

func init() {
	register("bench", "Measure how many records and quotes this machine can verify.", &benchCommand{})
}

type benchCommand struct {
	Duration time.Duration `default:"2s" help:"How long to measure, after making the records."`
	JSON     bool          `help:"Print one JSON object."`
}

func (c *benchCommand) Run(ctx context.Context) error {
	fmt.Fprintln(os.Stderr, "Verifying simulated hosts in memory, with every check on...")
	r, err := sizing.Measure(ctx, c.Duration)
	if err != nil {
		return err
	}
	if c.JSON {
		return json.NewEncoder(os.Stdout).Encode(r)
	}
	fmt.Printf("One core, hashing with %s, verifies in a second:\n", r.Kernel)
	for _, line := range []struct {
		rate float64
		what string
	}{
		{r.DMRecords, "device-mapper records, in batches of 200 with a quote"},
		{r.FileRecords, "file measurements, in batches of 200 with a quote"},
		{r.ECDSAQuotes, "ECDSA P-256 quotes, with 0 to 5 records each"},
		{r.RSAQuotes, "RSA-2048 quotes, with 0 to 5 records each"},
	} {
		fmt.Printf("  %11s  %s\n", thousands(uint64(line.rate)), line.what)
	}
	fmt.Printf("All cores (%d), by the wall clock:\n  %11s  device-mapper records\n", r.Cores, thousands(uint64(r.DMRecordsAllCores)))
	fmt.Printf("\nBy calculation, one core keeps up with %s hosts that each quote once a minute.\n",
		thousands(uint64(60*min(r.ECDSAQuotes, r.RSAQuotes))/1000*1000))
	fmt.Printf("That is verification alone. With fetching and storing, 100,000 hosts with ECDSA keys keep busy\n"+
		"about %.2f cores of imaflow run and %.2f of ClickHouse.\n", r.ProcessorCores, r.ClickHouseCores)
	return nil
}

// thousands writes a number with commas.
func thousands(n uint64) string {
	if n < 1000 {
		return strconv.FormatUint(n, 10)
	}
	return fmt.Sprintf("%s,%03d", thousands(n/1000), n%1000)
}
