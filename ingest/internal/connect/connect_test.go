package connect

import (
	"context"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/segmentio/kafka-go"
	"github.com/segmentio/kafka-go/sasl"
	"github.com/segmentio/kafka-go/sasl/plain"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kmsg"
)

func startBroker(t *testing.T, options ...kfake.Opt) (*kfake.Cluster, string) {
	cluster := kfake.MustCluster(append(options, kfake.NumBrokers(1), kfake.SeedTopics(1, "test"), kfake.GroupMinSessionTimeout(time.Millisecond))...)
	t.Cleanup(cluster.Close)
	return cluster, cluster.ListenAddrs()[0]
}

// hungBroker is as a stopped process: the kernel accepts connections for it, and nothing answers.
func hungBroker(t *testing.T) string {
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = listener.Close() })
	return listener.Addr().String()
}

func join(t *testing.T, mechanism sasl.Mechanism, brokers ...string) *kafka.Generation {
	group, err := kafka.NewConsumerGroup(Group(kafka.ConsumerGroupConfig{
		ID: "group", Brokers: brokers, Topics: []string{"test"}, HeartbeatInterval: 50 * time.Millisecond,
		Dialer: &kafka.Dialer{Timeout: time.Minute, SASLMechanism: mechanism},
	}))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = group.Close() })
	generation, err := group.Next(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	return generation
}

func TestHungBootstrapBrokersArePassedOver(t *testing.T) {
	t.Parallel()
	_, live := startBroker(t)
	brokers := []string{hungBroker(t), hungBroker(t), live}
	join(t, nil, brokers...)
	for range 3 {
		transport := new(kafka.Transport)
		if _, err := Client(brokers, transport, time.Minute).Metadata(t.Context(), new(kafka.MetadataRequest)); err != nil {
			t.Error(err)
		}
		transport.CloseIdleConnections()
	}
}

func TestABrokerThatHangsIsNamed(t *testing.T) {
	hung, transport := hungBroker(t), &kafka.Transport{DialTimeout: 200 * time.Millisecond}
	defer transport.CloseIdleConnections()
	_, err := Client([]string{hung}, transport, time.Minute).Metadata(t.Context(), new(kafka.MetadataRequest))
	if err == nil || !strings.Contains(err.Error(), hung) {
		t.Errorf("got %v", err)
	}
}

func TestAGenerationOutlivesItsSASLSessions(t *testing.T) {
	t.Parallel()
	cluster, address := startBroker(t, kfake.EnableSASL(), kfake.Superuser("PLAIN", "user", "password"),
		kfake.BrokerConfigs(map[string]string{"connections.max.reauth.ms": "1500"}))
	generation := join(t, plain.Mechanism{Username: "user", Password: "password"}, address)
	renewed, ended := make(chan struct{}, 100), make(chan struct{})
	cluster.ControlKey(int16(kmsg.SASLHandshake), func(kmsg.Request) (kmsg.Response, error, bool) {
		renewed <- struct{}{}
		return nil, nil, false
	})
	generation.Start(func(current context.Context) {
		<-current.Done()
		close(ended)
	})
	// Commits share the heartbeats' connection, so requests overlap.
	for renewals := 0; renewals < 2; {
		select {
		case <-renewed:
			renewals++
		case <-ended:
			t.Fatal("the generation ended")
		case <-time.After(time.Millisecond):
		}
		if err := generation.CommitOffsets(map[string]map[int]int64{"test": {0: 0}}); err != nil {
			t.Fatal(err)
		}
	}
}

func TestFramesAreCountedHoweverTheyAreCut(t *testing.T) {
	stream := slices.Concat([]byte{0, 0, 1, 0}, make([]byte, 256), []byte{0, 0, 0, 0}, []byte{0, 0, 0, 2, 9, 9})
	for size := 1; size <= len(stream); size++ {
		var f frames
		for piece := range slices.Chunk(stream, size) {
			f.count(piece)
		}
		if f.whole.Load() != 3 || !f.between() {
			t.Fatalf("in pieces of %d: %d frames", size, f.whole.Load())
		}
	}
}
