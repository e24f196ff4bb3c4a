package embedded

import (
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"net/netip"
	"os"
	"time"

	"github.com/twmb/franz-go/pkg/kfake"
)

// KafkaConfig describes a broker. The zero value keeps its data in memory, on a free port.
type KafkaConfig struct {
	// Dir keeps topics, messages and offsets across restarts. It is made private and locked.
	Dir string
	// Port is the loopback port to listen on; 0 picks a free one, the same as last time with Dir if it can.
	Port int
	// Advertise is the address that clients are told to use, where a proxy stands in front.
	Advertise netip.AddrPort
	// TLS, if set, is required of every client.
	TLS *tls.Config
	// User and Password, if set, are required through SASL PLAIN, SCRAM-SHA-256 or SCRAM-SHA-512.
	User, Password string
}

// Kafka is a running single-node broker. Topics are not created automatically.
type Kafka struct {
	cluster  *kfake.Cluster
	listener *ownerListener
	lock     *os.File
}

// StartKafka starts a broker inside this process.
func StartKafka(cfg KafkaConfig) (_ *Kafka, err error) {
	k := new(Kafka)
	defer func() {
		if err != nil {
			_ = k.Close()
			err = fmt.Errorf("embedded Kafka: %w", err)
		}
	}()
	options := []kfake.Opt{
		kfake.NumBrokers(1),
		kfake.DefaultNumPartitions(1),
		kfake.GroupMinSessionTimeout(100 * time.Millisecond),
		kfake.ListenFn(func(_, _ string) (net.Listener, error) { return k.listener, nil }),
	}
	if cfg.Dir != "" {
		if k.lock, err = claimDir(context.Background(), cfg.Dir); err != nil {
			return nil, err
		}
		options = append(options, kfake.DataDir(cfg.Dir))
	}
	if cfg.TLS != nil {
		options = append(options, kfake.TLS(cfg.TLS))
	}
	if cfg.User != "" {
		options = append(options, kfake.EnableSASL())
		for _, mechanism := range []string{"PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"} {
			options = append(options, kfake.Superuser(mechanism, cfg.User, cfg.Password))
		}
	}
	if k.listener, err = listenForOwner(cfg); err != nil {
		return nil, err
	}
	if k.cluster, err = kfake.NewCluster(options...); err != nil {
		return nil, err
	}
	stampAppendTime(k.cluster)
	expireGhosts(k.cluster)
	k.listener.open()
	return k, nil
}

// Brokers returns the host:port that the broker listens on.
func (k *Kafka) Brokers() string { return k.listener.Listener.Addr().String() }

// Private reports whether the broker refuses every local user but its own and root.
// That takes Linux's /proc.
func (k *Kafka) Private() bool { return k.listener.private }

// Close drops every connection, saves the data and releases the directory.
func (k *Kafka) Close() error {
	if k.listener != nil {
		_ = k.listener.Close() // kfake closes it too.
	}
	if k.cluster != nil {
		k.cluster.Close()
	}
	if lock := k.lock; lock != nil {
		k.lock = nil
		return lock.Close()
	}
	return nil
}
