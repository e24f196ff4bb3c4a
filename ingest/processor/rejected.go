package processor

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/segmentio/kafka-go"

	"github.com/imaflow/imaflow/ingest"
	"github.com/imaflow/imaflow/ingest/internal/fetch"
)

const (
	maxReason = 1024
	// rejectedBatchBytes is well under Kafka's default limit on a batch.
	rejectedBatchBytes = 512 << 10
	rejectionOverhead  = 256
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

// rejections waits for a flush.
type rejections struct {
	messages []rejection
	size     int
}

func (w *worker) reject(m *message, reason error) {
	r := rejection{Record: m.Clone(), partition: m.partition.id, reason: fmt.Sprintf("%.*s", maxReason, reason), whole: len(m.Value)}
	w.out.rejected.messages = append(w.out.rejected.messages, r)
	w.out.rejected.size += r.size()
	w.metrics.rejected.Inc()
	host := ""
	if m.host != nil {
		host = m.host.id
	}
	w.sampled.Warn("rejected a message", "host", host, "partition", m.partition.id, "offset", m.Offset, "reason", r.reason)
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

// publish keeps what it could not write.
func (q *rejections) publish(ctx context.Context, p *processor) error {
	batchBytes := rejectedBatchBytes
	for len(q.messages) > 0 {
		n, size := 1, q.messages[0].size()
		for ; n < len(q.messages) && size+q.messages[n].size() <= batchBytes; n++ {
			size += q.messages[n].size()
		}
		switch err := p.produceRejected(ctx, q.messages[:n]); {
		case err == nil:
			q.messages = q.messages[n:]
		case !errors.Is(err, kafka.MessageSizeTooLarge) && !errors.Is(err, kafka.RecordListTooLarge):
			return fmt.Errorf("%s: %w", ingest.TopicRejected, err)
		case n > 1:
			batchBytes = size / 2
		case !q.shrinkFirst():
			return fmt.Errorf("%s: %w: raise its max.message.bytes", ingest.TopicRejected, err)
		}
	}
	*q = rejections{}
	return nil
}

// shrinkFirst halves the first message's value, or else drops its key and headers.
func (q *rejections) shrinkFirst() bool {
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

func (p *processor) produceRejected(ctx context.Context, messages []rejection) error {
	leaders, err := fetch.Client{Kafka: p.kafka, Topic: ingest.TopicRejected}.Leaders(ctx)
	if err != nil {
		return err
	}
	var headers fetch.HeaderReader
	records := make([]kafka.Record, len(messages))
	for i := range messages {
		records[i] = messages[i].record(&headers)
	}
	response, err := p.kafka.Produce(ctx, &kafka.ProduceRequest{
		Topic: ingest.TopicRejected, Partition: int(messages[0].partition) % max(len(leaders), 1),
		RequiredAcks: kafka.RequireAll, Records: kafka.NewRecordReader(records...),
	})
	if err != nil {
		return err
	}
	return response.Error
}
