package sink_test

import (
	"testing"

	"github.com/imaflow/imaflow/sink"
	"github.com/imaflow/imaflow/testdata/fixture/fleet"
	"github.com/imaflow/imaflow/testdata/fixture/servers"
	"github.com/imaflow/imaflow/verify"
)

func BenchmarkTryPolicy(b *testing.B) {
	const hosts = 100_000
	dsn := servers.ClickHouse(b)
	fleet.Fill(b, dsn, hosts)
	policy, err := verify.ParsePolicy([]byte("version: 1\nrules: [{name: root, labels: {rack: 3}, devices: root, targets: {type: crypt}}]\n"))
	if err != nil {
		b.Fatal(err)
	}
	for b.Loop() {
		trial, err := sink.TryPolicy(b.Context(), sink.Config{DSN: dsn}, verify.Config{Policy: policy}, sink.HostFilter{})
		if err != nil {
			b.Fatal(err)
		}
		turned := 0
		for i := range trial.Changes {
			if trial.Changes[i].Turns() {
				turned++
			}
		}
		b.ReportMetric(float64(turned), "turned")
		b.ReportMetric(float64(len(trial.Changes)), "changed")
	}
}
