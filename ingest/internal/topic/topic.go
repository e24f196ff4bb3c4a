// Package topic writes to and reads from single partitions of one Kafka topic, a request at a time.
package topic

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/segmentio/kafka-go"
	"github.com/segmentio/kafka-go/protocol"

	"github.com/imaflow/imaflow/ingest/internal/connect"
)

const (
	requestTimeout = 20 * time.Second
	// A whole fleet holds these connections, so they are quiet. Any error refreshes the metadata.
	metadataTTL = 5 * time.Minute
	idleTimeout = 5 * time.Minute
)

// Topic is a connection to one topic.
type Topic struct {
	name      string
	brokers   string
	client    *kafka.Client
	transport *kafka.Transport
}

// Open takes over an unused transport. It connects when it is first used.
func Open(brokers []string, transport *kafka.Transport, name string) *Topic {
	transport.MetadataTopics = []string{name}
	transport.MetadataTTL = metadataTTL
	transport.IdleTimeout = idleTimeout
	return &Topic{
		name:      name,
		brokers:   strings.Join(brokers, ","),
		client:    connect.Client(brokers, transport, requestTimeout),
		transport: transport,
	}
}

// Close releases the connections.
func (t *Topic) Close() { t.transport.CloseIdleConnections() }

// PartitionOf returns the partition that Kafka's Java client gives a key.
func PartitionOf(key []byte, partitions int) int {
	ids := make([]int, partitions)
	for i := range ids {
		ids[i] = i
	}
	return kafka.Murmur2Balancer{Consistent: true}.Balance(kafka.Message{Key: key}, ids...)
}

// Partitions returns how many partitions the topic has.
func (t *Topic) Partitions(ctx context.Context) (int, error) {
	response, err := t.client.Metadata(ctx, &kafka.MetadataRequest{Topics: []string{t.name}})
	switch {
	case err != nil:
	case len(response.Topics) != 1:
		err = kafka.UnknownTopicOrPartition
	case response.Topics[0].Error != nil:
		err = response.Topics[0].Error
	case len(response.Topics[0].Partitions) == 0:
		err = kafka.LeaderNotAvailable
	default:
		return len(response.Topics[0].Partitions), nil
	}
	return 0, t.failed("look up", err)
}

// Append writes messages as one batch and waits for all replicas.
func (t *Topic) Append(ctx context.Context, partition int, messages ...kafka.Message) error {
	now := time.Now()
	records := make([]kafka.Record, len(messages))
	for i, m := range messages {
		records[i] = kafka.Record{Time: now, Key: kafka.NewBytes(m.Key), Value: kafka.NewBytes(m.Value), Headers: m.Headers}
	}
	response, err := t.client.Produce(ctx, &kafka.ProduceRequest{
		Topic: t.name, Partition: partition, RequiredAcks: kafka.RequireAll, Records: kafka.NewRecordReader(records...),
	})
	if err == nil {
		err = response.Error
	}
	return t.failed("write to", err)
}

// Bounds returns a partition's first offset and the one after its last.
func (t *Topic) Bounds(ctx context.Context, partition int) (first, end int64, err error) {
	response, err := t.client.ListOffsets(ctx, &kafka.ListOffsetsRequest{
		Topics: map[string][]kafka.OffsetRequest{t.name: {kafka.FirstOffsetOf(partition), kafka.LastOffsetOf(partition)}},
	})
	switch {
	case err != nil:
	case len(response.Topics[t.name]) != 1:
		err = kafka.UnknownTopicOrPartition
	default:
		offsets := response.Topics[t.name][0]
		first, end, err = offsets.FirstOffset, offsets.LastOffset, offsets.Error
	}
	return first, end, t.failed("read", err)
}

// Read makes one fetch of about maxBytes, and passes on each value from the given offset on.
func (t *Topic) Read(ctx context.Context, partition int, offset, maxBytes int64, found func(offset int64, value []byte)) error {
	response, err := t.client.Fetch(ctx, &kafka.FetchRequest{
		Topic: t.name, Partition: partition, Offset: offset, MinBytes: 1, MaxBytes: maxBytes,
	})
	if errors.Is(err, protocol.ErrNoTopic) && !errors.As(err, new(*protocol.TopicError)) {
		return nil // A broker answers with no topics while the client is over its quota.
	}
	if err == nil {
		err = response.Error
	}
	for err == nil {
		var record *kafka.Record
		if record, err = response.Records.ReadRecord(); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			break
		}
		var value []byte
		value, err = protocol.ReadAll(record.Value)
		release(record.Key)
		release(record.Value)
		// A fetch starts at the batch that holds the offset.
		if err == nil && record.Offset >= offset {
			found(record.Offset, value)
		}
	}
	return t.failed("read", err)
}

func release(b kafka.Bytes) {
	if b != nil {
		_ = b.Close()
	}
}

// failed explains an error, and drops the connections so that the next request finds the leader anew.
func (t *Topic) failed(action string, err error) error {
	if err == nil {
		return nil
	}
	t.Close()
	return fmt.Errorf("cannot %s %s at %s: %w", action, t.name, t.brokers, Explain(err))
}
