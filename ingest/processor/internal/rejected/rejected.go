// Package rejected publishes the messages that could not be used, whole and with the reason.
package rejected

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/segmentio/kafka-go"

	"github.com/imaflow/imaflow/ingest/internal/fetch"
)

const (
	maxReason = 1024
	// maxBatchBytes is well under Kafka's default limit on a batch.
	maxBatchBytes     = 512 << 10
	rejectionOverhead = 256
	// smallestPart is a size at which the value cannot be why a message is too large.
	smallestPart = 4096
)

// rejection is a message for the rejected topic, or a part of one that the topic cannot take whole.
type rejection struct {
	fetch.Record
	partition int32
	reason    string
	// Value starts at this place in the whole value, of this size.
	start, whole int
	// stripped means that the message's own key and headers did not fit.
	stripped bool
}

func (r *rejection) size() int { return r.Size() + len(r.reason) + rejectionOverhead }

// Queue holds rejected messages until a flush. Its zero value is ready for use.
type Queue struct {
	messages []rejection
	size     int
}

// Size returns about how many bytes wait. It is zero when nothing does.
func (q *Queue) Size() int { return q.size }

// Add keeps a copy of a message, and returns the reason as it will be published.
func (q *Queue) Add(record *fetch.Record, partition int32, reason error) string {
	r := rejection{Record: record.Clone(), partition: partition, reason: fmt.Sprintf("%.*s", maxReason, reason), whole: len(record.Value)}
	q.messages = append(q.messages, r)
	q.size += r.size()
	return r.reason
}

func (r *rejection) record(headers *fetch.HeaderReader) kafka.Record {
	record := kafka.Record{Time: time.Now(), Value: kafka.NewBytes(r.Value)}
	add := func(name, value string) {
		record.Headers = append(record.Headers, kafka.Header{Key: name, Value: []byte(value)})
	}
	if r.stripped {
		add("rejected-omits", "key,headers")
	} else {
		record.Key, record.Headers = kafka.NewBytes(r.Key), slices.Clone(headers.Read(&r.Record))
	}
	add("rejected-reason", r.reason)
	add("rejected-partition", strconv.Itoa(int(r.partition)))
	add("rejected-offset", strconv.FormatInt(r.Offset, 10))
	add("rejected-time", time.UnixMilli(r.Time).UTC().Format(time.RFC3339Nano))
	if len(r.Value) < r.whole {
		add("rejected-part", fmt.Sprintf("%d-%d/%d", r.start, r.start+len(r.Value), r.whole))
	}
	return record
}

// Publish keeps what it could not write.
func (q *Queue) Publish(ctx context.Context, to fetch.Client) error {
	batchBytes := maxBatchBytes
	for len(q.messages) > 0 {
		n, size := 1, q.messages[0].size()
		for ; n < len(q.messages) && size+q.messages[n].size() <= batchBytes; n++ {
			size += q.messages[n].size()
		}
		switch err := produce(ctx, to, q.messages[:n]); {
		case err == nil:
			q.messages = q.messages[n:]
		case !errors.Is(err, kafka.MessageSizeTooLarge) && !errors.Is(err, kafka.RecordListTooLarge):
			return fmt.Errorf("%s: %w", to.Topic, err)
		case n > 1:
			batchBytes = size / 2
		case !q.shrinkFirst():
			return fmt.Errorf("%s: %w: raise its max.message.bytes", to.Topic, err)
		}
	}
	*q = Queue{}
	return nil
}

// shrinkFirst halves the first message's value, or else drops its key and headers.
func (q *Queue) shrinkFirst() bool {
	first := &q.messages[0]
	switch {
	case !first.stripped && first.Size() > 2*len(first.Value), !first.stripped && len(first.Value) <= smallestPart:
		first.stripped = true
	case len(first.Value) > smallestPart:
		second, half := *first, len(first.Value)/2
		first.Value, second.Value, second.start = first.Value[:half], first.Value[half:], first.start+half
		q.messages = slices.Insert(q.messages, 1, second)
	default:
		return false
	}
	return true
}

func produce(ctx context.Context, to fetch.Client, messages []rejection) error {
	leaders, err := to.Leaders(ctx)
	if err != nil {
		return err
	}
	var headers fetch.HeaderReader
	records := make([]kafka.Record, len(messages))
	for i := range messages {
		records[i] = messages[i].record(&headers)
	}
	response, err := to.Kafka.Produce(ctx, &kafka.ProduceRequest{
		Topic: to.Topic, Partition: int(messages[0].partition) % max(len(leaders), 1),
		RequiredAcks: kafka.RequireAll, Records: kafka.NewRecordReader(records...),
	})
	if err != nil {
		return err
	}
	return response.Error
}
