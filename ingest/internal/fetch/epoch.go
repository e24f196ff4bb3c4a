package fetch

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/segmentio/kafka-go"
	"github.com/twmb/franz-go/pkg/kmsg"
)

// Kafka 2.3 brought these versions of OffsetForLeaderEpoch and Fetch. kafka-go tells us only the second.
const epochVersion, fetchVersionWithEpochs = 3, 11

// Epoch is the term of office of the partition's leader that wrote a batch.
// It is one more than Kafka's number, so that zero means unknown.
type Epoch int32

func epochOf(batch []byte) Epoch {
	if batch[magicAt] != batchMagic {
		return 0
	}
	return Epoch(max(int32(binary.BigEndian.Uint32(batch[lengthEnd:]))+1, 0))
}

// TruncatedError means that messages which were read are gone: a replica that lacked them has become
// the leader, and gives their offsets to other messages.
type TruncatedError struct {
	// End is the first offset that no longer holds what was read, and so where to go on.
	End int64
}

func (e *TruncatedError) Error() string {
	return fmt.Sprintf("the partition was truncated at offset %d", e.End)
}

// checkEpoch asks the leader where the epoch of the last message read ended (KIP-320).
func (c Client) checkEpoch(ctx context.Context, r Request) error {
	partition := kmsg.NewOffsetForLeaderEpochRequestTopicPartition()
	partition.Partition, partition.LeaderEpoch = r.Partition, int32(r.Epoch)-1
	request := kmsg.NewPtrOffsetForLeaderEpochRequest()
	request.Version = epochVersion
	request.Topics = []kmsg.OffsetForLeaderEpochRequestTopic{{Topic: c.Topic, Partitions: []kmsg.OffsetForLeaderEpochRequestTopicPartition{partition}}}
	var response kmsg.OffsetForLeaderEpochResponse
	if _, err := c.exchange(ctx, r.Partition, request, &response, nil); errors.Is(err, errUnsupported) {
		return nil
	} else if err != nil {
		return err
	}
	if len(response.Topics) != 1 || len(response.Topics[0].Partitions) != 1 {
		return errUnnamed
	}
	// A broker that will never say must not stop the partition. A host that lost messages still shows a gap.
	switch answer := response.Topics[0].Partitions[0]; {
	case kafka.Error(answer.ErrorCode).Temporary():
		return kafka.Error(answer.ErrorCode)
	case answer.ErrorCode == 0 && answer.EndOffset >= 0 && answer.EndOffset < r.Offset:
		return &TruncatedError{End: answer.EndOffset}
	default:
		return nil
	}
}
