package sink

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/segmentio/kafka-go"
)

const maxBatchBytes = 900 << 10

// topicQueue holds messages for one topic until they are flushed.
type topicQueue struct {
	writer  *kafka.Writer
	pending []kafka.Message
	size    int
}

func newTopicQueue(brokers []string, transport kafka.RoundTripper, topic string) topicQueue {
	return topicQueue{writer: &kafka.Writer{
		Addr: kafka.TCP(brokers...), Transport: transport, Topic: topic,
		Balancer: kafka.Murmur2Balancer{}, RequiredAcks: kafka.RequireAll,
		// A flush hands over all it has at once, so there is nothing to linger for.
		BatchTimeout: time.Millisecond, BatchSize: 1000, BatchBytes: maxBatchBytes,
		MaxAttempts: 3,
	}}
}

func (q *topicQueue) add(m kafka.Message) {
	q.pending, q.size = append(q.pending, m), q.size+max(len(m.Value), 1)
}

// flush keeps the messages that were not acknowledged. Its error calls them what.
func (q *topicQueue) flush(ctx context.Context, what string) error {
	if len(q.pending) == 0 {
		return nil
	}
	// The writer may still be reading the messages after a cancelled call, so they are never reused.
	err := q.writer.WriteMessages(ctx, q.pending...)
	if err == nil {
		q.pending, q.size = nil, 0
		return nil
	}
	if each, ok := errors.AsType[kafka.WriteErrors](err); ok {
		sent := q.pending
		q.pending, q.size = nil, 0
		for i, failure := range each {
			if failure != nil {
				q.add(sent[i])
				err = failure
			}
		}
	}
	return fmt.Errorf("publish %d %s to %s: %w", len(q.pending), what, q.writer.Topic, err)
}
