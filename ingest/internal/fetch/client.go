// Package fetch reads the committed records of a Kafka partition into reused memory.
//
// It sends its own requests over kafka-go's transport, because kafka-go's Client.Fetch gives the
// producer's time in place of the broker's, hands out aborted records, cannot step over an empty
// batch, and decompresses without limit.
//
// It also parses the answers itself. In BenchmarkParser, franz-go's kgo.ProcessFetchPartition takes
// about three times as long and allocates nine times a message, where this parser does not allocate.
// That function also decompresses a whole answer at once and stops at a damaged batch, while a
// worker reads a batch at a time to bound its memory, and must reject a damaged batch and go on.
package fetch

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/segmentio/kafka-go"
	"github.com/twmb/franz-go/pkg/kmsg"
)

const (
	readCommitted = 1
	earliest      = -2
	latest        = -1
)

// Client reads one topic.
type Client struct {
	// Kafka must have a Transport and a Timeout.
	Kafka *kafka.Client
	Topic string
}

// Request says what to fetch.
type Request struct {
	Partition int32
	Offset    int64
	// Epoch is that of the message before Offset, if it is known.
	Epoch Epoch
	// MaxBytes is exceeded only by a first batch that is larger.
	MaxBytes int32
	// MaxWait is how long the broker may wait for a record.
	MaxWait time.Duration
}

// Fetch fills chunk. An offset that the partition does not hold gives kafka.OffsetOutOfRange,
// and one that no longer follows the message last read gives a *TruncatedError.
func (c Client) Fetch(ctx context.Context, r Request, chunk *Chunk) error {
	partition := kmsg.NewFetchRequestTopicPartition()
	partition.Partition, partition.FetchOffset, partition.PartitionMaxBytes = r.Partition, r.Offset, r.MaxBytes
	request := kmsg.NewPtrFetchRequest()
	// Only the partition's limit may cut the answer: at the request's, kfake omits the aborted transactions.
	request.MinBytes, request.MaxBytes = 1, maxResponse
	request.MaxWaitMillis, request.IsolationLevel = int32(r.MaxWait.Milliseconds()), readCommitted
	request.Topics = []kmsg.FetchRequestTopic{{Topic: c.Topic, Partitions: []kmsg.FetchRequestTopicPartition{partition}}}

	// An exchange that is given up on may still write to its buffer, so the chunk lets go of it.
	buffer := chunk.buffer
	if cap(buffer) > 2*int(r.MaxBytes) {
		buffer = nil
	}
	*chunk = Chunk{}
	var response kmsg.FetchResponse
	buffer, err := c.exchange(ctx, r.Partition, request, &response, buffer)
	if err != nil {
		return err
	}
	if response.ErrorCode != 0 {
		return kafka.Error(response.ErrorCode)
	}
	chunk.buffer, chunk.Throttle = buffer, time.Duration(response.ThrottleMillis)*time.Millisecond
	if len(response.Topics) == 0 && chunk.Throttle > 0 {
		// A client that is over its quota is told nothing of the partition (KIP-219).
		return chunk.reset(r, &kmsg.FetchResponseTopicPartition{HighWatermark: math.MaxInt64})
	}
	if len(response.Topics) != 1 || len(response.Topics[0].Partitions) != 1 {
		return errUnnamed
	}
	answer := &response.Topics[0].Partitions[0]
	if answer.ErrorCode != 0 {
		err = kafka.Error(answer.ErrorCode)
	} else {
		err = chunk.reset(r, answer)
	}
	// After a truncation the offset lies past the end, or holds a message of another leader's.
	if r.Epoch != 0 && (errors.Is(err, kafka.OffsetOutOfRange) || chunk.Len() > 0 && epochOf(chunk.unread) != r.Epoch) {
		return cmp.Or(c.checkEpoch(ctx, r), err)
	}
	return err
}

// Leaders returns the leading broker of each partition, from the transport's cached metadata.
func (c Client) Leaders(ctx context.Context) (map[int32]int, error) {
	response, err := c.Kafka.Metadata(ctx, &kafka.MetadataRequest{Topics: []string{c.Topic}})
	if err != nil {
		return nil, err
	}
	if len(response.Topics) != 1 {
		return nil, kafka.UnknownTopicOrPartition
	}
	leaders := make(map[int32]int)
	for _, partition := range response.Topics[0].Partitions {
		leaders[int32(partition.ID)] = partition.Leader.ID
	}
	return leaders, response.Topics[0].Error
}

// Start returns the first offset that a partition still holds.
func (c Client) Start(ctx context.Context, partition int32) (int64, error) {
	found, err := c.listOffsets(ctx, []int32{partition}, earliest)
	if err != nil {
		return 0, err
	}
	return found[0].Offset, nil
}

// After returns the offset and time of the first record at or after a time. If there is none, it
// returns the partition's end and the zero time. It needs only the right to describe the topic.
func (c Client) After(ctx context.Context, partition int32, t time.Time) (offset int64, at time.Time, err error) {
	// The end is asked for first, so that it counts no record that the search did not see.
	end, err := c.listOffsets(ctx, []int32{partition}, latest)
	if err != nil {
		return 0, at, err
	}
	found, err := c.listOffsets(ctx, []int32{partition}, max(t.UnixMilli(), 0))
	if err != nil || found[0].Offset < 0 {
		return end[0].Offset, at, err
	}
	return found[0].Offset, time.UnixMilli(found[0].Timestamp), nil
}

// Ends returns, for every partition, the offset after the last record that can be read. That is
// math.MaxInt64 for one that is too new for the cached metadata.
func (c Client) Ends(ctx context.Context) (map[int32]int64, error) {
	leaders, err := c.Leaders(ctx)
	if err != nil {
		return nil, err
	}
	byLeader := make(map[int][]int32)
	for partition, leader := range leaders {
		byLeader[leader] = append(byLeader[leader], partition)
	}
	request := kmsg.NewPtrMetadataRequest()
	request.Topics, request.AllowAutoTopicCreation = []kmsg.MetadataRequestTopic{{Topic: &c.Topic}}, false
	var fresh kmsg.MetadataResponse
	if _, err := c.exchange(ctx, 0, request, &fresh, nil); err != nil {
		return nil, err
	}
	ends := make(map[int32]int64)
	for _, topic := range fresh.Topics {
		for _, partition := range topic.Partitions {
			ends[partition.Partition] = math.MaxInt64
		}
	}
	for _, partitions := range byLeader {
		found, err := c.listOffsets(ctx, partitions, latest)
		if err != nil {
			return nil, err
		}
		for _, end := range found {
			ends[end.Partition] = end.Offset
		}
	}
	return ends, nil
}

// listOffsets asks about partitions that share a leader.
func (c Client) listOffsets(ctx context.Context, partitions []int32, which int64) ([]kmsg.ListOffsetsResponseTopicPartition, error) {
	topic := kmsg.ListOffsetsRequestTopic{Topic: c.Topic}
	for _, id := range partitions {
		partition := kmsg.NewListOffsetsRequestTopicPartition()
		partition.Partition, partition.Timestamp = id, which
		topic.Partitions = append(topic.Partitions, partition)
	}
	request := kmsg.NewPtrListOffsetsRequest()
	request.IsolationLevel, request.Topics = readCommitted, []kmsg.ListOffsetsRequestTopic{topic}
	var response kmsg.ListOffsetsResponse
	if _, err := c.exchange(ctx, partitions[0], request, &response, nil); err != nil {
		return nil, err
	}
	if len(response.Topics) != 1 || len(response.Topics[0].Partitions) != len(partitions) {
		return nil, errors.New("the broker's answer does not name every partition")
	}
	for _, partition := range response.Topics[0].Partitions {
		if partition.ErrorCode != 0 {
			return nil, fmt.Errorf("partition %d: %w", partition.Partition, kafka.Error(partition.ErrorCode))
		}
	}
	return response.Topics[0].Partitions, nil
}
