// Package ingest moves IMA logs to Kafka: it defines the message that hosts send, reads saved logs,
// and produces them.
package ingest

import (
	"crypto/tls"
	"time"

	"github.com/segmentio/kafka-go"
	"github.com/segmentio/kafka-go/sasl"
)

// The topics that imaflow uses.
const (
	// TopicLogs carries each Message from a host to the processors.
	TopicLogs = "ima.logs"
	// TopicControl carries beacons and resend requests from the processors to the hosts.
	TopicControl = "ima.control"
	// TopicAnomalies carries findings as JSON.
	TopicAnomalies = "ima.anomalies"
	// TopicRejected keeps the messages that could not be used.
	TopicRejected = "ima.rejected"
)

const (
	clientID    = "imaflow"
	dialTimeout = 10 * time.Second
)

// Cluster says how to reach Kafka.
type Cluster struct {
	// Brokers are host:port addresses.
	Brokers []string
	// TLS is nil for plain text.
	TLS *tls.Config
	// SASL is nil for no authentication.
	SASL sasl.Mechanism
}

// Transport returns a new pool of connections, which its CloseIdleConnections method releases.
func (c Cluster) Transport() *kafka.Transport {
	return &kafka.Transport{ClientID: clientID, DialTimeout: dialTimeout, TLS: c.TLS, SASL: c.SASL}
}

// Dialer returns a dialer for a kafka.ConsumerGroup.
func (c Cluster) Dialer() *kafka.Dialer {
	return &kafka.Dialer{ClientID: clientID, Timeout: dialTimeout, DualStack: true, TLS: c.TLS, SASLMechanism: c.SASL}
}

// Topics names the topics of one deployment.
type Topics struct {
	Logs, Control, Anomalies, Rejected string
}

// Topics returns the names that the topics have on this cluster.
func (c Cluster) Topics() Topics {
	return Topics{Logs: TopicLogs, Control: TopicControl, Anomalies: TopicAnomalies, Rejected: TopicRejected}
}
