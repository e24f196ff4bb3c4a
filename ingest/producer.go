package ingest

import (
	"context"
	"fmt"

	"github.com/klauspost/compress/zstd"
	"github.com/segmentio/kafka-go"

	"github.com/imaflow/imaflow/ingest/internal/topic"
)

// maxMessageSize leaves room for Kafka's framing under its default limit of 1,048,588 bytes.
const maxMessageSize = 1_000_000

// Producer sends messages to TopicLogs. It is for one goroutine at a time.
type Producer struct {
	logs       *topic.Topic
	compressor *zstd.Encoder
}

// NewProducer returns a producer, which connects when it is first used.
func NewProducer(cluster Cluster) *Producer {
	// The options are constant and valid. They keep the encoder's memory near one megabyte.
	compressor, _ := zstd.NewWriter(nil, zstd.WithEncoderConcurrency(1), zstd.WithEncoderLevel(zstd.SpeedFastest),
		zstd.WithWindowSize(256<<10), zstd.WithLowerEncoderMem(true))
	return &Producer{logs: topic.Open(cluster.Brokers, cluster.Transport(), cluster.Topics().Logs), compressor: compressor}
}

// Send compresses each message's Records, which must be plain, and returns once all replicas have
// the messages. A host's messages keep their order, and go to the partition that Kafka's Java client
// would choose. After an error some may have arrived; sending them again is safe.
func (p *Producer) Send(ctx context.Context, messages ...Message) error {
	records := make([]kafka.Message, len(messages))
	for i := range messages {
		var err error
		if records[i], err = p.encode(&messages[i]); err != nil {
			return err
		}
	}
	partitions, err := p.logs.Partitions(ctx)
	if err != nil {
		return err
	}
	byPartition := make([][]kafka.Message, partitions)
	for _, record := range records {
		partition := topic.PartitionOf(record.Key, partitions)
		byPartition[partition] = append(byPartition[partition], record)
	}
	for partition, queue := range byPartition {
		for len(queue) > 0 {
			n := fitting(queue)
			if err := p.logs.Append(ctx, partition, queue[:n]...); err != nil {
				return err
			}
			queue = queue[n:]
		}
	}
	return nil
}

// Check returns the error with which Send would refuse a message, and sends nothing.
func (p *Producer) Check(m Message) error {
	_, err := p.encode(&m)
	return err
}

// Close releases the producer's connections.
func (p *Producer) Close() { p.logs.Close() }

func (p *Producer) encode(m *Message) (kafka.Message, error) {
	packed, err := p.packAttachments(*m)
	if err != nil {
		return kafka.Message{}, err
	}
	record := kafka.Message{Key: []byte(m.Host), Value: []byte{}, Headers: packed.Headers()}
	// What a processor would reject is better refused here, where the sender sees why.
	if err := new(Message).Unmarshal(record.Key, nil, record.Headers); err != nil {
		return record, err
	}
	if len(m.Records) > 0 {
		record.Value = p.compressor.EncodeAll(m.Records, nil)
	}
	if size := wireSize(record); size > maxMessageSize {
		return record, fmt.Errorf("the batch from record %d takes %d bytes compressed; the limit is %d", m.FirstRecord, size, maxMessageSize)
	}
	return record, nil
}

// fitting returns how many of the records one Kafka record batch can hold.
func fitting(records []kafka.Message) int {
	total := 0
	for i, record := range records {
		if total += wireSize(record); total > maxMessageSize {
			return i
		}
	}
	return len(records)
}

func wireSize(record kafka.Message) int {
	const recordFraming, headerFraming = 32, 8
	size := recordFraming + len(record.Key) + len(record.Value)
	for _, h := range record.Headers {
		size += headerFraming + len(h.Key) + len(h.Value)
	}
	return size
}
