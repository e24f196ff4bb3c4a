package alerts

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/segmentio/kafka-go"
	"golang.org/x/sync/errgroup"

	"github.com/imaflow/imaflow/ingest/internal/balance"
	"github.com/imaflow/imaflow/ingest/internal/connect"
)

const (
	defaultGroup   = "imaflow-alerts"
	sessionTimeout = 10 * time.Second
	leaveTimeout   = 3 * time.Second
)

// errRejoin ends a generation of the group, but not the forwarder.
var errRejoin = errors.New("cannot commit")

// Forward delivers every anomaly to Alertmanager, and then calls each with it, until ctx ends.
// An offset is committed only after delivery, so an outage or a restart can repeat an alert but not
// lose it. config.FromStart counts only when the consumer group is new.
func Forward(ctx context.Context, config Config, to Alertmanager, each func(Alert) error) error {
	poster, err := newPoster(to, cmp.Or(config.Logger, slog.Default()))
	if err != nil {
		return err
	}
	defer poster.client.CloseIdleConnections()
	group := cmp.Or(to.Group, defaultGroup)
	if group == defaultGroup {
		group = config.Cluster.TopicPrefix + defaultGroup
	}
	resolver := newResolver(poster)
	deliver := func(ctx context.Context, alerts []Alert) error {
		delivered, err := poster.deliver(ctx, alerts)
		if err != nil {
			return err
		}
		resolver.track(delivered)
		return oneByOne(each)(ctx, alerts)
	}
	if !to.Resolve {
		return forward(ctx, config, group, deliver)
	}
	poster.group = group
	return withTopic(ctx, config, config.Cluster.Topics().Verdicts, nil, func(verdicts *reader, _ map[int32]int64) error {
		tasks, ctx := errgroup.WithContext(ctx)
		tasks.Go(func() error { return resolver.run(ctx, verdicts) })
		tasks.Go(func() error { return forward(ctx, config, group, deliver) })
		return tasks.Wait()
	})
}

func forward(ctx context.Context, config Config, group string, deliver delivery) error {
	return withReader(ctx, config, deliver, func(r *reader, ends map[int32]int64) error {
		f := forwarder{reader: r, group: group}
		if !config.FromStart {
			if err := f.startNewGroupAt(ctx, ends); err != nil {
				return err
			}
		}
		return f.consume(ctx)
	})
}

type forwarder struct {
	*reader
	group string
	// starts are the offsets at which a new group begins. Any other partition without one is read whole.
	starts   map[int32]int64
	balancer balance.RoundRobin
}

func (f *forwarder) startNewGroupAt(ctx context.Context, ends map[int32]int64) error {
	request := kafka.OffsetFetchRequest{GroupID: f.group, Topics: map[string][]int{}}
	for partition := range ends {
		request.Topics[f.topic.Topic] = append(request.Topics[f.topic.Topic], int(partition))
	}
	return retry(ctx, f.log, "read the group's offsets", func() error {
		response, err := f.topic.Kafka.OffsetFetch(ctx, &request)
		if err != nil {
			// The transport hides why it found no coordinator.
			found, findErr := f.topic.Kafka.FindCoordinator(ctx, &kafka.FindCoordinatorRequest{Key: f.group})
			if findErr == nil {
				err = cmp.Or(found.Error, err)
			}
			return f.explain(err)
		}
		offsets, err := response.Topics[f.topic.Topic], response.Error
		for _, partition := range offsets {
			err = cmp.Or(err, partition.Error)
		}
		committed := slices.ContainsFunc(offsets, func(p kafka.OffsetFetchPartition) bool { return p.CommittedOffset >= 0 })
		if errors.Is(err, kafka.GroupIdNotFound) || err == nil && !committed {
			f.starts = ends
			return nil
		}
		return f.explain(err)
	})
}

func (f *forwarder) explain(err error) error {
	if errors.Is(err, kafka.GroupAuthorizationFailed) {
		return final{fmt.Errorf("this Kafka user may not join the consumer group %q: grant it Read on the group", f.group)}
	}
	return err
}

func (f *forwarder) consume(ctx context.Context) error {
	group, err := kafka.NewConsumerGroup(connect.Group(kafka.ConsumerGroupConfig{
		ID: f.group, Brokers: f.cluster.Brokers, Dialer: f.cluster.Dialer(), Topics: []string{f.topic.Topic},
		StartOffset: kafka.FirstOffset, GroupBalancers: []kafka.GroupBalancer{&f.balancer},
		SessionTimeout: sessionTimeout, HeartbeatInterval: time.Second, JoinGroupBackoff: time.Second,
	}))
	if err != nil {
		return err
	}
	defer leave(group)
	for {
		var generation *kafka.Generation
		err := retry(ctx, f.log, "join the group", func() (err error) {
			generation, err = group.Next(ctx)
			return f.explain(err)
		})
		if err != nil {
			return err
		}
		ended := make(chan error)
		// The group does not move on until this function returns.
		generation.Start(func(current context.Context) { ended <- f.serve(ctx, current, generation) })
		if err := <-ended; errors.Is(err, errRejoin) {
			f.log.Warn("joining the group again", "error", err)
			sleep(ctx, time.Second)
		} else if err != nil {
			return err
		}
	}
}

// leave does not wait long for a dead broker.
func leave(group *kafka.ConsumerGroup) {
	left := make(chan struct{})
	go func() {
		_ = group.Close()
		close(left)
	}()
	select {
	case <-left:
	case <-time.After(leaveTimeout):
	}
}

// serve forwards the partitions of one generation, and returns nil when that ends.
func (f *forwarder) serve(ctx, current context.Context, generation *kafka.Generation) error {
	ctx, fail := context.WithCancelCause(ctx)
	var tasks sync.WaitGroup
	defer tasks.Wait()
	defer fail(nil)
	assigned := generation.Assignments[f.topic.Topic]
	for _, partition := range assigned {
		commit := func(offset int64) error {
			if err := generation.CommitOffsets(map[string]map[int]int64{f.topic.Topic: {partition.ID: offset}}); err != nil {
				return fmt.Errorf("%w: %w", errRejoin, err)
			}
			return nil
		}
		if start, ok := f.starts[int32(partition.ID)]; ok && partition.Offset < 0 {
			// Committed at once, or a restart before the first delivery would begin at a later end.
			if err := commit(start); err != nil {
				return err
			}
			partition.Offset = start
		}
		tasks.Go(func() { fail(f.read(ctx, int32(partition.ID), partition.Offset, endless, commit)) })
	}
	f.log.Info("forwarding "+f.topic.Topic, "group", f.group, "partitions", len(assigned))
	shared := f.balancer.TakeShared()
	for {
		select {
		case <-current.Done():
			return nil
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-time.After(watchInterval):
			if partitions, _ := f.topic.Leaders(ctx); shared != nil && len(partitions) > *shared {
				return nil
			}
		}
	}
}
