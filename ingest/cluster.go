// Package ingest moves IMA logs to Kafka: it defines the message that hosts send, reads saved logs,
// and produces them.
package ingest

import (
	"cmp"
	"crypto/tls"
	"time"

	"github.com/segmentio/kafka-go"
	"github.com/segmentio/kafka-go/sasl"
)

const (
	defaultClientID = "imaflow"
	dialTimeout     = 10 * time.Second
)

// Cluster says how to reach Kafka.
type Cluster struct {
	// Brokers are host:port addresses.
	Brokers []string
	// TLS is nil for plain text.
	TLS *tls.Config
	// SASL is nil for no authentication.
	SASL sasl.Mechanism
	// ClientID is the name by which brokers log a client and count its quota. The processor, the agent
	// and the reader of alerts each have a default of their own. For any other client it is "imaflow".
	ClientID string
	// TopicPrefix stands before the name of every topic and default consumer group, so that
	// deployments can share a cluster.
	TopicPrefix string
}

// Transport returns a new pool of connections, which its CloseIdleConnections method releases.
func (c Cluster) Transport() *kafka.Transport {
	return &kafka.Transport{ClientID: cmp.Or(c.ClientID, defaultClientID), DialTimeout: dialTimeout, TLS: c.TLS, SASL: c.SASL}
}

// Dialer returns a dialer for a kafka.ConsumerGroup.
func (c Cluster) Dialer() *kafka.Dialer {
	return &kafka.Dialer{ClientID: cmp.Or(c.ClientID, defaultClientID), Timeout: dialTimeout, DualStack: true, TLS: c.TLS, SASLMechanism: c.SASL}
}
