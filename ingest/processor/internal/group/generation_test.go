package group

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kfake"

	"github.com/imaflow/imaflow/ingest"
	"github.com/imaflow/imaflow/ingest/internal/connect"
	"github.com/imaflow/imaflow/ingest/internal/fetch"
	"github.com/imaflow/imaflow/ingest/processor/internal/health"
	"github.com/imaflow/imaflow/ingest/processor/internal/metrics"
)

func TestOnlyAPresentMemberIsConfirmed(t *testing.T) {
	brokers, err := kfake.NewCluster(kfake.NumBrokers(3), kfake.SeedTopics(1, "logs"))
	if err != nil {
		t.Fatal(err)
	}
	defer brokers.Close()
	cluster, log := ingest.Cluster{Brokers: brokers.ListenAddrs()[:1]}, slog.New(slog.DiscardHandler)
	transport := cluster.Transport()
	defer transport.CloseIdleConnections()
	logs := fetch.Client{Kafka: connect.Client(cluster.Brokers, transport, time.Minute), Topic: "logs"}
	// The groups have different coordinators.
	for i := range 4 {
		member := Member{
			Cluster: cluster, Topic: logs, Group: fmt.Sprint("group", i), SessionTimeout: 30 * time.Second,
			Health: health.NewMonitor(log, metrics.New("std")), Log: log,
		}
		ctx, stop := context.WithCancel(t.Context())
		if err := member.Run(ctx, func(g *Generation) error {
			defer stop()
			earlier, dropped := *g, *g
			earlier.ID--
			dropped.memberID = "dropped"
			for _, former := range []Generation{earlier, dropped} {
				if err := member.Health.Task("confirm").Retry(ctx, time.Minute, former.Confirm); !errors.Is(err, ErrRebalance) {
					t.Errorf("member %s of generation %d: %v", former.memberID, former.ID, err)
				}
			}
			return g.Confirm(ctx)
		}); err != nil {
			t.Error(err)
		}
	}
}
