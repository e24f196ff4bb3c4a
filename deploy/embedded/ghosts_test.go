package embedded

import (
	"context"
	"net"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/segmentio/kafka-go"
)

func TestAMemberThatDiedWhileJoiningLosesItsPartitions(t *testing.T) {
	broker, err := StartKafka(KafkaConfig{})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = broker.Close() })
	if err := broker.cluster.CreateTopic("test", 2, nil); err != nil {
		t.Fatal(err)
	}
	// Left alone, kfake forgets the member half of the time.
	var groups sync.WaitGroup
	for i := range 8 {
		groups.Go(func() { t.Run(strconv.Itoa(i), func(t *testing.T) { outliveAMember(t, broker) }) })
	}
	groups.Wait()
}

func outliveAMember(t *testing.T, broker *Kafka) {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	join := func(dialer *kafka.Dialer) *kafka.ConsumerGroup {
		group, err := kafka.NewConsumerGroup(kafka.ConsumerGroupConfig{
			ID: t.Name(), Brokers: []string{broker.Brokers()}, Topics: []string{"test"}, Dialer: dialer, JoinGroupBackoff: 50 * time.Millisecond,
			SessionTimeout: time.Second, RebalanceTimeout: 2 * time.Second, HeartbeatInterval: 50 * time.Millisecond,
		})
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = group.Close() })
		return group
	}
	survivor := join(nil)
	next := func() *kafka.Generation {
		for {
			if generation, err := survivor.Next(ctx); err == nil {
				return generation
			} else if ctx.Err() != nil {
				t.Fatal("the survivor never got every partition")
			}
		}
	}

	// The survivor holds the rebalance open until the other member has hung up.
	var conns []net.Conn
	var mu sync.Mutex
	died := make(chan struct{})
	next().Start(func(current context.Context) {
		<-current.Done()
		mu.Lock()
		for _, conn := range conns {
			_ = conn.Close()
		}
		close(died)
		mu.Unlock()
		time.Sleep(200 * time.Millisecond)
	})
	join(&kafka.Dialer{DialFunc: func(ctx context.Context, network, address string) (net.Conn, error) {
		mu.Lock()
		defer mu.Unlock()
		select {
		case <-died:
			return nil, net.ErrClosed
		default:
		}
		conn, err := new(net.Dialer).DialContext(ctx, network, address)
		if err == nil {
			conns = append(conns, conn)
		}
		return conn, err
	}})
	for len(next().Assignments["test"]) < 2 {
		t.Log("the dead member has a partition")
	}
}
