package processor

import (
	"context"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/segmentio/kafka-go"

	"github.com/imaflow/imaflow/ingest"
	"github.com/imaflow/imaflow/ingest/internal/balance"
)

const (
	joinBackoff  = time.Second
	leaveTimeout = 3 * time.Second
)

// consume runs one session for each generation of the consumer group.
func (p *processor) consume(ctx context.Context) error {
	connections, hangUp := context.WithCancel(context.WithoutCancel(ctx))
	defer hangUp()
	dialer := p.Cluster.Dialer()
	dialer.DialFunc = dialUntil(connections)
	balancer := new(balance.RoundRobin)
	group, err := kafka.NewConsumerGroup(kafka.ConsumerGroupConfig{
		ID: p.Group, Brokers: p.Cluster.Brokers, Dialer: dialer, Topics: []string{ingest.TopicLogs},
		GroupBalancers: []kafka.GroupBalancer{balancer}, StartOffset: kafka.FirstOffset,
		SessionTimeout: p.SessionTimeout, HeartbeatInterval: min(p.SessionTimeout/5, time.Second),
		RebalanceTimeout: 2 * p.SessionTimeout, JoinGroupBackoff: joinBackoff,
	})
	if err != nil {
		return err
	}
	defer func() {
		// Close would wait out a join or a dead broker.
		defer time.AfterFunc(leaveTimeout, hangUp).Stop()
		_ = group.Close()
	}()

	joining := p.health.task("join the group")
	for joined := false; ; joined = true {
		generation, err := p.join(ctx, group, joining, joined)
		if err != nil {
			return err
		}
		if !joined {
			p.health.started.Store(true)
			if p.Ready != nil {
				p.Ready()
			}
		}
		ended := make(chan error)
		s := newSession(p, generation, balancer.TakeShared())
		// The group does not move on until this function returns.
		generation.Start(func(current context.Context) { ended <- s.run(ctx, current) })
		if err := <-ended; err != nil || ctx.Err() != nil {
			return err
		}
	}
}

// join waits for the next generation.
func (p *processor) join(ctx context.Context, group *kafka.ConsumerGroup, joining *task, joinedBefore bool) (*kafka.Generation, error) {
	for {
		generation, err := group.Next(ctx)
		switch {
		case ctx.Err() != nil:
			return nil, ctx.Err()
		case err == nil:
			joining.report(nil)
			return generation, nil
		case !joinedBefore && errors.Is(err, kafka.GroupAuthorizationFailed):
			return nil, fmt.Errorf("this Kafka user may not join the consumer group %q: grant it Read on the group", p.Group)
		case !joinedBefore && errors.Is(err, kafka.InvalidSessionTimeout):
			return nil, fmt.Errorf("the broker refuses a session timeout of %s: see its group.min.session.timeout.ms and group.max.session.timeout.ms", p.SessionTimeout)
		case !errors.Is(err, kafka.RebalanceInProgress):
			joining.report(err)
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
