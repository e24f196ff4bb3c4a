package sink_test

import (
	"strconv"
	"testing"

	"github.com/imaflow/imaflow/sink"
	"github.com/imaflow/imaflow/testdata/fixture/fleet"
	"github.com/imaflow/imaflow/testdata/fixture/servers"
	"github.com/imaflow/imaflow/verify"
)

func BenchmarkTryPolicy(b *testing.B) {
	const racks = 40
	// Not fleet.Fill, whose copies have checkpoints that cannot be restored under their ids.
	dsn, hosts := servers.ClickHouse(b), make([]fleet.Host, 10_000)
	for i := range hosts {
		hosts[i] = fleet.Host{ID: fleet.Name(i), Labels: map[string]string{"rack": strconv.Itoa(i % racks)}}
	}
	fleet.Store(b, dsn, hosts...)
	policy, err := verify.ParsePolicy([]byte("version: 1\nrules: [{name: root, labels: {rack: 3}, devices: root, targets: {type: crypt}}]\n"))
	if err != nil {
		b.Fatal(err)
	}
	for b.Loop() {
		trial, err := sink.TryPolicy(b.Context(), sink.Config{DSN: dsn}, verify.Config{Policy: policy}, sink.HostFilter{})
		if err != nil {
			b.Fatal(err)
		}
		if n := len(trial.Changes); n != len(hosts)/racks || trial.Changes[n-1].After != verify.Untrusted {
			b.Fatalf("%d hosts would change, want one rack's to be untrusted", n)
		}
	}
}
