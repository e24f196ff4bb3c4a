package ingest

import (
	"fmt"
	"strings"
)

// The topics that imaflow uses, as they are named where there is no Cluster.TopicPrefix.
const (
	// TopicLogs carries each Message from a host to the processors.
	TopicLogs = "ima.logs"
	// TopicControl carries beacons and resend requests from the processors to the hosts.
	TopicControl = "ima.control"
	// TopicAnomalies carries findings as JSON.
	TopicAnomalies = "ima.anomalies"
	// TopicVerdicts is compacted, and holds each host's verdict as JSON.
	TopicVerdicts = "ima.verdicts"
	// TopicRejected keeps the messages that could not be used.
	TopicRejected = "ima.rejected"
)

// maxPrefix leaves room under Kafka's limit of 249 characters on a topic's name.
const maxPrefix = 200

// Topics names the topics of one deployment.
type Topics struct {
	Logs, Control, Anomalies, Rejected, Verdicts string
}

// Topics returns the names that the topics have on this cluster.
func (c Cluster) Topics() Topics {
	p := c.TopicPrefix
	return Topics{Logs: p + TopicLogs, Control: p + TopicControl, Anomalies: p + TopicAnomalies, Rejected: p + TopicRejected, Verdicts: p + TopicVerdicts}
}

// CheckTopicPrefix refuses a prefix that would make names which Kafka does not allow.
func CheckTopicPrefix(prefix string) error {
	const allowed = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789._-"
	if len(prefix) > maxPrefix || strings.Trim(prefix, allowed) != "" {
		return fmt.Errorf("the topic prefix %.80q must be at most %d letters, digits, dots, hyphens and underscores", prefix, maxPrefix)
	}
	return nil
}
