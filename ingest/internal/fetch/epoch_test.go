package fetch

import (
	"encoding/binary"
	"fmt"
	"testing"
	"time"

	"github.com/segmentio/kafka-go"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kmsg"
)

// scripted returns a client of a broker that answers each fetch with what answer returns.
func scripted(t *testing.T, answer func(*kmsg.FetchResponse)) (*kfake.Cluster, Client) {
	cluster := kfake.MustCluster(kfake.NumBrokers(1), kfake.SeedTopics(1, "test"))
	t.Cleanup(cluster.Close)
	cluster.ControlKey(int16(kmsg.Fetch), func(request kmsg.Request) (kmsg.Response, error, bool) {
		cluster.KeepControl()
		response := request.ResponseKind().(*kmsg.FetchResponse)
		answer(response)
		return response, nil, true
	})
	transport := new(kafka.Transport)
	t.Cleanup(transport.CloseIdleConnections)
	return cluster, Client{Topic: "test", Kafka: &kafka.Client{Addr: kafka.TCP(cluster.ListenAddrs()...), Transport: transport, Timeout: time.Minute}}
}

func TestAThrottledFetchIsNeitherAnErrorNorTheEnd(t *testing.T) {
	_, client := scripted(t, func(r *kmsg.FetchResponse) { r.ThrottleMillis = 1500 })
	var chunk Chunk
	check(t, client.Fetch(t.Context(), Request{Offset: 7, Epoch: 3, MaxBytes: 200}, &chunk))
	if chunk.Throttle != 1500*time.Millisecond || chunk.Next != 7 || chunk.NextEpoch != 3 || chunk.End <= chunk.Next {
		t.Errorf("got %+v", chunk)
	}
}

func TestATruncationIsNoticed(t *testing.T) {
	// The client has read up to offset 10, in Kafka's epoch 4.
	batchIn := func(epoch uint32) kmsg.FetchResponseTopicPartition {
		batch := encodeBatch(10, 0, 0, nil)
		binary.BigEndian.PutUint32(batch[lengthEnd:], epoch)
		return kmsg.FetchResponseTopicPartition{RecordBatches: batch}
	}
	outOfRange := kmsg.FetchResponseTopicPartition{ErrorCode: int16(kafka.OffsetOutOfRange)}
	for name, c := range map[string]struct {
		answer   kmsg.FetchResponseTopicPartition
		epochEnd int64
		want     error
	}{
		"the same leader":            {batchIn(4), 0, nil},
		"a clean election":           {batchIn(5), 10, nil},
		"the offsets are used again": {batchIn(5), 6, &TruncatedError{End: 6}},
		"the log is shorter":         {outOfRange, 6, &TruncatedError{End: 6}},
		"retention":                  {outOfRange, 50, kafka.OffsetOutOfRange},
		"the broker cannot say":      {batchIn(5), -1, nil},
	} {
		cluster, client := scripted(t, func(r *kmsg.FetchResponse) {
			r.Topics = []kmsg.FetchResponseTopic{{Topic: "test", Partitions: []kmsg.FetchResponseTopicPartition{c.answer}}}
		})
		cluster.ControlKey(int16(kmsg.OffsetForLeaderEpoch), func(request kmsg.Request) (kmsg.Response, error, bool) {
			if asked := request.(*kmsg.OffsetForLeaderEpochRequest).Topics[0].Partitions[0].LeaderEpoch; asked != 4 {
				t.Errorf("%s: asked about epoch %d", name, asked)
			}
			response := request.ResponseKind().(*kmsg.OffsetForLeaderEpochResponse)
			response.Topics = []kmsg.OffsetForLeaderEpochResponseTopic{{Partitions: []kmsg.OffsetForLeaderEpochResponseTopicPartition{{EndOffset: c.epochEnd}}}}
			return response, nil, true
		})
		err := client.Fetch(t.Context(), Request{Offset: 10, Epoch: 4 + 1, MaxBytes: 200}, new(Chunk))
		if fmt.Sprint(err) != fmt.Sprint(c.want) {
			t.Errorf("%s: got %v, want %v", name, err, c.want)
		}
	}
}
