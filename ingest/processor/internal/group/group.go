// Package group keeps a processor in its consumer group, and commits its offsets.
package group

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"time"

	"github.com/segmentio/kafka-go"

	"github.com/imaflow/imaflow/ingest"
	"github.com/imaflow/imaflow/ingest/internal/balance"
	"github.com/imaflow/imaflow/ingest/internal/connect"
	"github.com/imaflow/imaflow/ingest/internal/fetch"
	"github.com/imaflow/imaflow/ingest/processor/internal/health"
)

const (
	joinBackoff   = time.Second
	leaveTimeout  = 3 * time.Second
	watchInterval = time.Second
)

// ErrRebalance means that a generation is over, and the group must be joined again.
var ErrRebalance = errors.New("the consumer group is rebalancing")

// Member is one processor's place in a group that reads one topic.
type Member struct {
	Cluster        ingest.Cluster
	Topic          fetch.Client
	Group          string
	SessionTimeout time.Duration
	Health         *health.Monitor
	Log            *slog.Logger
}

// Run calls serve for each generation of the group, until ctx ends or serve fails.
// The group does not move on until serve returns.
func (m *Member) Run(ctx context.Context, serve func(*Generation) error) error {
	connections, hangUp := context.WithCancel(context.WithoutCancel(ctx))
	defer hangUp()
	dialer := m.Cluster.Dialer()
	dialer.DialFunc = dialUntil(connections)
	balancer := new(balance.RoundRobin)
	group, err := kafka.NewConsumerGroup(connect.Group(kafka.ConsumerGroupConfig{
		ID: m.Group, Brokers: m.Cluster.Brokers, Dialer: dialer, Topics: []string{m.Topic.Topic},
		GroupBalancers: []kafka.GroupBalancer{balancer}, StartOffset: kafka.FirstOffset,
		SessionTimeout: m.SessionTimeout, HeartbeatInterval: min(m.SessionTimeout/5, time.Second),
		RebalanceTimeout: 2 * m.SessionTimeout, JoinGroupBackoff: joinBackoff,
	}))
	if err != nil {
		return err
	}
	defer func() {
		// Close would wait out a join or a dead broker.
		defer time.AfterFunc(leaveTimeout, hangUp).Stop()
		_ = group.Close()
	}()

	joining := m.Health.Task("join the group")
	for joined := false; ; joined = true {
		next, err := m.join(ctx, group, joining, joined)
		if err != nil {
			return err
		}
		ended := make(chan error)
		next.Start(func(current context.Context) { ended <- serve(m.newGeneration(current, next, balancer.TakeShared())) })
		if err := <-ended; err != nil || ctx.Err() != nil {
			return err
		}
	}
}

// join waits for the next generation.
func (m *Member) join(ctx context.Context, group *kafka.ConsumerGroup, joining *health.Task, joinedBefore bool) (*kafka.Generation, error) {
	for {
		generation, err := group.Next(ctx)
		switch {
		case ctx.Err() != nil:
			return nil, ctx.Err()
		case err == nil:
			joining.Report(nil)
			return generation, nil
		case !joinedBefore && errors.Is(err, kafka.GroupAuthorizationFailed):
			return nil, fmt.Errorf("this Kafka user may not join the consumer group %q: grant it Read on the group", m.Group)
		case !joinedBefore && errors.Is(err, kafka.InvalidSessionTimeout):
			return nil, fmt.Errorf("the broker refuses a session timeout of %s: see its group.min.session.timeout.ms and group.max.session.timeout.ms", m.SessionTimeout)
		case !errors.Is(err, kafka.RebalanceInProgress):
			joining.Report(err)
		}
	}
}

// dialUntil makes connections that are closed when lifetime ends.
func dialUntil(lifetime context.Context) func(context.Context, string, string) (net.Conn, error) {
	return func(ctx context.Context, network, address string) (net.Conn, error) {
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		defer context.AfterFunc(lifetime, cancel)()
		conn, err := new(net.Dialer).DialContext(ctx, network, address)
		if err != nil {
			return nil, err
		}
		return &mortalConn{conn, context.AfterFunc(lifetime, func() { _ = conn.Close() })}, nil
	}
}

type mortalConn struct {
	net.Conn
	forget func() bool
}

func (c *mortalConn) Close() error {
	c.forget()
	return c.Conn.Close()
}
