package demo

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/segmentio/kafka-go"

	"github.com/imaflow/imaflow/ingest"
)

const (
	group          = "imaflow"
	partitionCount = 4
)

// link is the demo's own side of the broker: it sends as hosts do, and reads what the processor publishes.
type link struct {
	producer  *ingest.Producer
	transport *kafka.Transport
	client    *kafka.Client
	sent      int64
	// next is the first offset that has not been read.
	next   map[partition]int64
	beacon string
}

type partition struct {
	topic  string
	number int
}

func connect(cluster ingest.Cluster) *link {
	transport := cluster.Transport()
	return &link{
		producer: ingest.NewProducer(cluster), transport: transport, next: map[partition]int64{},
		client: &kafka.Client{Addr: kafka.TCP(cluster.Brokers...), Transport: transport},
	}
}

func (l *link) close() {
	l.producer.Close()
	l.transport.CloseIdleConnections()
}

func (l *link) send(ctx context.Context, messages ...ingest.Message) error {
	l.sent += int64(len(messages))
	return l.producer.Send(ctx, messages...)
}

// awaitProcessor returns once all that was sent is stored. Offsets are committed last of all, so they say that.
func (l *link) awaitProcessor(ctx context.Context) error {
	partitions := make([]int, partitionCount)
	for i := range partitions {
		partitions[i] = i
	}
	err := poll(ctx, func() (bool, error) {
		response, err := l.client.OffsetFetch(ctx, &kafka.OffsetFetchRequest{GroupID: group, Topics: map[string][]int{ingest.TopicLogs: partitions}})
		if err != nil {
			return false, err
		}
		var committed int64
		for _, p := range response.Topics[ingest.TopicLogs] {
			committed += max(p.CommittedOffset, 0)
		}
		return committed >= l.sent, nil
	})
	if err != nil {
		return fmt.Errorf("waiting for the processor: %w", err)
	}
	return nil
}

// newestBeacon waits if there has been none yet.
func (l *link) newestBeacon(ctx context.Context) ([]byte, error) {
	type bulletin struct{ Beacon string }
	err := poll(ctx, func() (bool, error) {
		// A beacon begins with its time, so the greatest is the newest.
		err := readNew(ctx, l, ingest.TopicControl, func(b bulletin) { l.beacon = max(l.beacon, b.Beacon) })
		return l.beacon != "", err
	})
	return []byte(l.beacon), err
}

// readNew decodes what has come to a topic since it was last read. It passes over tombstones.
func readNew[T any](ctx context.Context, l *link, topic string, take func(T)) error {
	metadata, err := l.client.Metadata(ctx, &kafka.MetadataRequest{Topics: []string{topic}})
	if err != nil {
		return err
	}
	for _, t := range metadata.Topics {
		for _, p := range t.Partitions {
			err := l.readToEnd(ctx, partition{topic, p.ID}, func(value []byte) error {
				var decoded T
				err := json.Unmarshal(value, &decoded)
				take(decoded)
				return err
			})
			if err != nil {
				return fmt.Errorf("reading %s: %w", topic, err)
			}
		}
	}
	return nil
}

func (l *link) readToEnd(ctx context.Context, p partition, take func(value []byte) error) error {
	for {
		response, err := l.client.Fetch(ctx, &kafka.FetchRequest{Topic: p.topic, Partition: p.number, Offset: l.next[p], MaxBytes: 1 << 20, MaxWait: time.Millisecond})
		if err == nil {
			err = response.Error
		}
		if err != nil || l.next[p] >= response.HighWatermark {
			return err
		}
		for err == nil {
			err = l.readRecord(p, response.Records, take)
		}
		if !errors.Is(err, io.EOF) {
			return err
		}
	}
}

func (l *link) readRecord(p partition, records kafka.RecordReader, take func(value []byte) error) error {
	record, err := records.ReadRecord()
	if err != nil || record.Offset < l.next[p] {
		return err
	}
	l.next[p] = record.Offset + 1
	value, err := kafka.ReadAll(record.Value)
	if err != nil || len(value) == 0 {
		return err
	}
	return take(value)
}
