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
	"time"

	"github.com/imaflow/imaflow/ingest/internal/connect"
	"github.com/imaflow/imaflow/ingest/internal/control"
	"github.com/imaflow/imaflow/ingest/internal/fetch"
	"github.com/imaflow/imaflow/ingest/processor/internal/group"
	"github.com/imaflow/imaflow/ingest/processor/internal/health"
	"github.com/imaflow/imaflow/ingest/processor/internal/metrics"
	"github.com/imaflow/imaflow/ingest/processor/internal/registrar"
	"github.com/imaflow/imaflow/ingest/processor/internal/reload"
	"github.com/imaflow/imaflow/ingest/processor/internal/standing"
	"github.com/imaflow/imaflow/ingest/processor/internal/topics"
	"github.com/imaflow/imaflow/verify"
	"github.com/imaflow/imaflow/verify/multihash"
)

const metadataTTL = 3 * time.Second

// processor holds what outlives a rebalance.
type processor struct {
	Config
	// sampled is the log for what hosts can cause at any rate.
	log, sampled *slog.Logger
	topics       *topics.Setup
	logs         fetch.Client
	policy       *reload.Value[verify.Policy]
	standings    *standing.Directory
	verdicts     verdicts
	secret       []byte
	publisher    *control.Publisher
	registrar    *registrar.Registrar
	metrics      *metrics.Set
	health       *health.Monitor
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
	setup, disconnect := config.openKafka()
	defer disconnect()
	p := &processor{
		Config: config, log: config.Logger, sampled: health.Sampled(config.Logger), metrics: metrics.New(kernel),
		topics: setup, logs: fetch.Client{Kafka: setup.Kafka, Topic: setup.Names.Logs},
	}
	p.health = health.NewMonitor(p.log, p.metrics)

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
	p.startVerdicts(background, &tasks)
	if err := p.followActions(ctx, background, &tasks); err != nil {
		return unlessStopped(ctx, err)
	}
	if err := p.startRegistrar(ctx, background, &tasks); err != nil {
		return unlessStopped(ctx, err)
	}
	tasks.Go(func() { p.publisher.Run(background, p.BeaconInterval, p.log) })
	p.log.Info("started", "group", p.Group, "workers", p.Workers, "hash", kernel)
	return unlessStopped(ctx, p.consume(ctx))
}

// CreateTopics creates the topics that are missing, as Run would. It needs no Store.
func CreateTopics(ctx context.Context, config Config) error {
	if err := config.checkTopics(); err != nil {
		return err
	}
	setup, disconnect := config.withDefaults().openKafka()
	defer disconnect()
	return setup.Ensure(ctx)
}

// openKafka connects when the client is first used.
func (c Config) openKafka() (setup *topics.Setup, disconnect func()) {
	transport := c.Cluster.Transport()
	setup = &topics.Setup{
		Kafka: connect.Client(c.Cluster.Brokers, transport, health.KafkaTimeout), Brokers: c.Cluster.Brokers,
		Names: c.topicNames(), Shadow: c.shadows(), Partitions: c.Partitions, Replicas: c.Replicas, Log: c.Logger,
	}
	transport.MetadataTTL, transport.MetadataTopics = metadataTTL, setup.Used()
	if setup.Shadow {
		transport.MetadataTopics = append(transport.MetadataTopics, c.hostTopics().Control)
	}
	return setup, transport.CloseIdleConnections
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
	if p.KeyDir == "" && p.InventoryFile == "" && !p.Verify.TrustOnFirstUse {
		p.log.Warn("no key directory or inventory is set, so no host is attested until it is approved")
	}
	if p.shadows() {
		p.log.Info("shadowing another deployment: this one needs a database of its own, with a copy of the other's beacon secret", "topic", p.LogsTopic)
	}
	if err := p.watchPolicy(ctx, tasks); err != nil {
		return err
	}
	if err := p.watchInventory(ctx, tasks); err != nil {
		return err
	}
	return p.health.Listen(ctx, tasks, p.Listen, p.PprofListen)
}

func (p *processor) watchPolicy(ctx context.Context, tasks *sync.WaitGroup) (err error) {
	if p.PolicyFile == "" {
		p.policy = reload.Fixed(p.Verify.Policy)
		return nil
	}
	p.policy, err = reload.Watch(ctx, tasks, reload.Source[verify.Policy]{
		Name: "policy", Path: p.PolicyFile, Valid: p.metrics.PolicyValid, Log: p.log,
		Parse: verify.ParsePolicyFiles, Succeed: (*verify.Policy).Succeed, Warnings: (*verify.Policy).Warnings,
	})
	return err
}

func (p *processor) connect(ctx context.Context) error {
	if err := p.topics.Ensure(ctx); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, health.StoreTimeout)
	defer cancel()
	var err error
	if p.secret, err = p.Store.BeaconSecret(ctx); err != nil {
		return fmt.Errorf("cannot get the beacon secret from the store: %w", err)
	}
	p.publisher = control.NewPublisher(p.Cluster, p.secret)
	return nil
}

// consume runs one session for each generation of the consumer group.
func (p *processor) consume(ctx context.Context) error {
	member := group.Member{Cluster: p.Cluster, Topic: p.logs, Group: p.Group, SessionTimeout: p.SessionTimeout, Health: p.health, Log: p.log}
	return member.Run(ctx, func(generation *group.Generation) error {
		if p.health.Start() && p.Ready != nil {
			p.Ready()
		}
		return newSession(p, generation).run(ctx)
	})
}
