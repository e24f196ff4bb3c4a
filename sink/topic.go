package sink

import (
	"context"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/segmentio/kafka-go"

	"github.com/imaflow/imaflow/sink/internal/column"
	"github.com/imaflow/imaflow/sink/internal/jsonvalue"
	"github.com/imaflow/imaflow/verify"
)

const (
	anomalyVersion = 1

	// With these limits a message stays under Kafka's default of 1 MB even if JSON
	// escapes every byte to six.
	maxMessageText = 8 << 10
	maxDetailText  = 2 << 10
	maxNameText    = 1 << 10
	maxDetails     = 32
)

// anomalyMessage is the value of a message on the anomaly topic. Every field is always there.
type anomalyMessage struct {
	Version int `json:"version"`
	verify.Anomaly
	Host   string    `json:"host"`
	BootID string    `json:"boot_id"`
	Time   time.Time `json:"time"`
}

func newAnomalyMessage(a *verify.Anomaly) anomalyMessage {
	m := anomalyMessage{
		Version: anomalyVersion, Anomaly: *a,
		Host: clip(a.Host, maxNameText), BootID: clip(a.BootID, maxNameText), Time: showable(a.Time),
	}
	m.Message, m.Device = clip(a.Message, maxMessageText), clip(a.Device, maxNameText)
	m.Details = make(map[string]string, len(a.Details))
	keys := slices.Sorted(maps.Keys(a.Details))
	for _, key := range keys[:min(len(keys), maxDetails)] {
		m.Details[clip(key, maxNameText)] = clip(a.Details[key], maxDetailText)
	}
	return m
}

func clip(text string, limit int) string {
	if len(text) <= limit {
		return text
	}
	return strings.ToValidUTF8(text[:limit], "") + "…"
}

// showable returns t as the SQL views show it. JSON has no form for every time a producer can claim.
func showable(t time.Time) time.Time { return time.UnixMilli(column.Millis(t)).UTC() }

// AnomalyTopic collects anomalies and publishes them to Kafka, keyed by host.
// It serves one goroutine at a time.
type AnomalyTopic struct{ queue topicQueue }

// NewAnomalyTopic returns a publisher to a topic that exists. It connects when first flushed.
// A nil transport means kafka-go's default.
func NewAnomalyTopic(brokers []string, transport kafka.RoundTripper, topic string) *AnomalyTopic {
	return &AnomalyTopic{newTopicQueue(brokers, transport, topic)}
}

// Anomaly adds a to the next flush. Long texts are cut, so that the broker takes every message.
func (t *AnomalyTopic) Anomaly(a *verify.Anomaly) {
	m := newAnomalyMessage(a)
	value, err := jsonvalue.Marshal(m)
	if err != nil {
		panic(err) // It holds only strings, integers and a time in range.
	}
	t.queue.add(kafka.Message{Key: []byte(m.Host), Value: value})
}

// Size returns how many bytes wait to be flushed.
func (t *AnomalyTopic) Size() int { return t.queue.size }

// Flush returns once all in-sync replicas have every anomaly. After an error it keeps those that
// were not acknowledged, so a consumer may see an id twice.
func (t *AnomalyTopic) Flush(ctx context.Context) error { return t.queue.flush(ctx, "anomalies") }

// Close drops whatever was not flushed.
func (t *AnomalyTopic) Close() error { return t.queue.writer.Close() }
