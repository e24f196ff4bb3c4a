package serve_test

import (
	"io"
	"math/rand/v2"
	"net/http"
	"os/exec"
	"slices"
	"testing"
	"time"

	"github.com/imaflow/imaflow/sink/serve"
	"github.com/imaflow/imaflow/testdata/fixture/fleet"
	"github.com/imaflow/imaflow/testdata/fixture/servers"
)

const largeFleet = 100_000

// timed reports the median and the 99th percentile of an operation's wall time.
func timed(b *testing.B, name string, operation func(*testing.B)) {
	b.Run(name, func(b *testing.B) {
		var times []time.Duration
		for b.Loop() {
			start := time.Now()
			operation(b)
			times = append(times, time.Since(start))
		}
		slices.Sort(times)
		b.ReportMetric(times[len(times)/2].Seconds()*1000, "median-ms")
		b.ReportMetric(times[len(times)*99/100].Seconds()*1000, "p99-ms")
	})
}

func BenchmarkLargeFleet(b *testing.B) {
	dsn := servers.ClickHouse(b)
	fleet.Fill(b, dsn, largeFleet)
	if got := fleet.Ask(b, dsn, "SELECT toString((count(), countIf(verdict = 'trusted') > 90000)) FROM verdicts"); got[0] != "(100000,1)" {
		b.Fatal("the fleet is", got)
	}
	s, random := start(b, dsn, serve.Config{SigningKeyFile: b.TempDir() + "/key", CreateSigningKey: true}), rand.New(rand.NewPCG(1, 2))
	get := func(b *testing.B, path string, headers ...string) {
		if answer := s.get(b, path, headers...); answer.status != http.StatusOK {
			b.Fatal(answer)
		}
	}
	timed(b, "one host", func(b *testing.B) { get(b, verdictOf(fleet.Name(random.IntN(largeFleet)))) })
	timed(b, "one host, signed", func(b *testing.B) {
		get(b, verdictOf(fleet.Name(random.IntN(largeFleet)))+"?nonce="+nonce, "Accept", signed)
	})
	// This host has expired, which is for the view to say.
	timed(b, "one host, through the view", func(b *testing.B) { get(b, verdictOf(fleet.Name(13+largeFleet/2))) })
	timed(b, "a page", func(b *testing.B) { get(b, "/v1/hosts?label=env=prod&after="+fleet.Name(random.IntN(largeFleet))) })
	imaflow := servers.Binary(b, "imaflow")
	for _, json := range []string{"--json=false", "--json"} {
		timed(b, "status "+json, func(b *testing.B) {
			command := exec.Command(imaflow, "status", "--clickhouse", dsn, json)
			command.Stdout = io.Discard
			if err := command.Run(); command.ProcessState.ExitCode() != 1 {
				b.Fatal(err)
			}
		})
	}
}
