// Package processor verifies the logs on a fleet's Kafka topic and stores the results.
//
// Processors form a consumer group. Each shares its partitions among workers, and a worker owns
// the hosts of its partitions. Results are stored before offsets are committed, and a message that
// is read again gives the same results, so nothing is lost or counted twice.
package processor

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/segmentio/kafka-go"

	"github.com/imaflow/imaflow/ingest"
	"github.com/imaflow/imaflow/ingest/internal/control"
	"github.com/imaflow/imaflow/ingest/internal/fetch"
	"github.com/imaflow/imaflow/ingest/internal/keydir"
	"github.com/imaflow/imaflow/verify"
	"github.com/imaflow/imaflow/verify/multihash"
)

const (
	kafkaTimeout = 15 * time.Second
	storeTimeout = time.Minute
	metadataTTL  = 3 * time.Second
)

// processor holds what outlives a rebalance.
type processor struct {
	Config
	// sampled is the log for what hosts can cause at any rate.
	log, sampled *slog.Logger
	kafka        *kafka.Client
	logs         fetch.Client
	keys         keydir.Dir
	policy       atomic.Pointer[verify.Policy]
	secret       []byte
	publisher    *control.Publisher
	metrics      *metrics
	health       *health
}

// Run processes messages until ctx ends, then stores what it has and leaves the group. It rides
// out outages of Kafka and the store, but both must be reachable at the start.
func Run(ctx context.Context, config Config) error {
	if len(config.Cluster.Brokers) == 0 || config.Store == nil {
		return errors.New("a processor needs brokers and a store")
	}
	if err := config.Check(); err != nil {
		return err
	}
	config = config.withDefaults()
	kernel, err := multihash.Kernel()
	if err != nil {
		return err
	}
	transport := config.Cluster.Transport()
	transport.MetadataTTL = metadataTTL
	transport.MetadataTopics = []string{ingest.TopicLogs, ingest.TopicControl, ingest.TopicAnomalies, ingest.TopicRejected}
	defer transport.CloseIdleConnections()

	p := &processor{
		Config: config, log: config.Logger, keys: keydir.Dir(config.KeyDir), metrics: newMetrics(kernel),
		kafka: &kafka.Client{Addr: kafka.TCP(config.Cluster.Brokers...), Transport: transport, Timeout: kafkaTimeout},
	}
	p.logs = fetch.Client{Kafka: p.kafka, Topic: ingest.TopicLogs}
	p.sampled = slog.New(&sampler{Handler: p.log.Handler()})
	p.health = newHealth(p.log, p.metrics)

	// These tasks outlast ctx, to serve while the workers drain.
	background, stop := context.WithCancel(context.WithoutCancel(ctx))
	var tasks sync.WaitGroup
	defer tasks.Wait()
	defer stop()
	if err := p.startLocal(background, &tasks); err != nil {
		return err
	}
	if err := p.connect(ctx); err != nil {
		return unlessStopped(ctx, err)
	}
	tasks.Go(func() { p.publisher.Run(background, p.BeaconInterval, p.log) })
	p.log.Info("started", "group", p.Group, "workers", p.Workers, "hash", kernel)
	return unlessStopped(ctx, p.consume(ctx))
}

// unlessStopped drops an error that only says that ctx ended.
func unlessStopped(ctx context.Context, err error) error {
	if errors.Is(err, ctx.Err()) {
		return nil
	}
	return err
}

// startLocal does what needs no server, so that a mistake in it shows at once.
func (p *processor) startLocal(ctx context.Context, tasks *sync.WaitGroup) error {
	if p.keys == "" && !p.Verify.TrustOnFirstUse {
		p.log.Warn("no key directory is set, so no host can be attested")
	}
	if err := p.watchPolicy(ctx, tasks); err != nil {
		return err
	}
	return p.listen(ctx, tasks)
}

func (p *processor) connect(ctx context.Context) error {
	if err := p.ensureTopics(ctx); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	var err error
	if p.secret, err = p.Store.BeaconSecret(ctx); err != nil {
		return fmt.Errorf("cannot get the beacon secret from the store: %w", err)
	}
	p.publisher = control.NewPublisher(p.Cluster, p.secret)
	return nil
}

// sleep reports whether the whole time passed before ctx ended.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}
