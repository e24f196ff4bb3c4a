package demo

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"time"

	"github.com/segmentio/kafka-go"

	"github.com/imaflow/imaflow/ingest"
	"github.com/imaflow/imaflow/verify"
)

const (
	group          = "imaflow"
	partitionCount = 4
	patience       = time.Minute
)

// stream sends the fleet's messages, and returns the anomaly topic's content once all are stored.
func (d *demo) stream(ctx context.Context, fleet *fleet) ([]verify.Anomaly, error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	producer := ingest.NewProducer(d.Cluster)
	defer producer.Close()
	early, last := slices.Concat(fleet.rounds[:roundCount-1]...), fleet.rounds[roundCount-1]
	fmt.Fprintf(os.Stderr, "Sending %d messages to %s...\n", len(early)+len(last), ingest.TopicLogs)
	if err := producer.Send(ctx, early...); err != nil {
		return nil, err
	}
	if err := pause(ctx, attestWithin+50*time.Millisecond); err != nil {
		return nil, err
	}
	if err := producer.Send(ctx, last...); err != nil {
		return nil, err
	}

	transport := d.Cluster.Transport()
	defer transport.CloseIdleConnections()
	client := &kafka.Client{Addr: kafka.TCP(d.Cluster.Brokers...), Transport: transport}
	// Offsets are committed last of all, so they say that the rows and the anomalies are out.
	if err := awaitCommits(ctx, client, len(early)+len(last)); err != nil {
		return nil, fmt.Errorf("waiting for the processor: %w", err)
	}
	return readAnomalyTopic(ctx, client)
}

func pause(ctx context.Context, d time.Duration) error {
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(d):
		return nil
	}
}

func awaitCommits(ctx context.Context, client *kafka.Client, messages int) error {
	partitions := make([]int, partitionCount)
	for i := range partitions {
		partitions[i] = i
	}
	for {
		response, err := client.OffsetFetch(ctx, &kafka.OffsetFetchRequest{GroupID: group, Topics: map[string][]int{ingest.TopicLogs: partitions}})
		if err != nil {
			return err
		}
		var committed int64
		for _, p := range response.Topics[ingest.TopicLogs] {
			committed += max(p.CommittedOffset, 0)
		}
		if committed >= int64(messages) {
			return nil
		}
		if err := pause(ctx, 20*time.Millisecond); err != nil {
			return err
		}
	}
}

// readAnomalyTopic reads to the present end of the topic's one partition.
func readAnomalyTopic(ctx context.Context, client *kafka.Client) ([]verify.Anomaly, error) {
	var anomalies []verify.Anomaly
	for {
		next := int64(len(anomalies))
		response, err := client.Fetch(ctx, &kafka.FetchRequest{Topic: ingest.TopicAnomalies, Offset: next, MaxBytes: 1 << 20, MaxWait: time.Millisecond})
		if err == nil {
			err = response.Error
		}
		if err != nil || next >= response.HighWatermark {
			return anomalies, err
		}
		for {
			record, err := response.Records.ReadRecord()
			if errors.Is(err, io.EOF) {
				break
			} else if err != nil {
				return nil, err
			}
			var a verify.Anomaly
			if err := json.NewDecoder(record.Value).Decode(&a); err != nil {
				return nil, err
			}
			anomalies = append(anomalies, a)
		}
	}
}
