// Package progress lets the members of a consumer group see how far in time the others have come,
// through the metadata of their offset commits.
package progress

import (
	"context"
	"fmt"
	"time"

	"github.com/segmentio/kafka-go"

	"github.com/imaflow/imaflow/ingest/internal/fetch"
)

// Horizon is how far all the partitions but one have come.
type Horizon struct {
	// Read is the least of their read times. It is Never when all that they held at
	// Survey.Taken has been read.
	Read int64
	Held Held
	// Seen is the same for their sights. Strays are those of every partition, the one left out too.
	Seen   int64
	Strays Strays
}

// Survey is the whole group's progress.
type Survey struct {
	// Taken is a moment before anything was asked.
	Taken time.Time
	marks map[int32]*Mark
	ends  map[int32]int64
}

// Take asks Kafka for a group's progress through a topic.
func Take(ctx context.Context, topic fetch.Client, group string) (*Survey, error) {
	survey := &Survey{Taken: time.Now()}
	ends, err := topic.Ends(ctx)
	if err != nil {
		return nil, err
	}
	survey.ends = ends
	var partitions []int
	for partition := range ends {
		partitions = append(partitions, int(partition))
	}
	if survey.marks, err = Committed(ctx, topic, group, partitions...); err != nil {
		return nil, err
	}
	for partition, mark := range survey.marks {
		if mark.Read >= ends[partition] {
			mark.ReadTime = Never
		}
		if mark.Sight.Offset >= ends[partition] {
			mark.Sight.Time = Never
		}
	}
	return survey, nil
}

// Committed returns the group's mark for each of these partitions.
func Committed(ctx context.Context, topic fetch.Client, group string, partitions ...int) (map[int32]*Mark, error) {
	response, err := topic.Kafka.OffsetFetch(ctx, &kafka.OffsetFetchRequest{
		GroupID: group, Topics: map[string][]int{topic.Topic: partitions},
	})
	if err != nil {
		return nil, err
	}
	if response.Error != nil {
		return nil, response.Error
	}
	marks := make(map[int32]*Mark)
	for _, p := range response.Topics[topic.Topic] {
		if p.Error != nil {
			return nil, p.Error
		}
		marks[int32(p.Partition)] = new(parseMark(max(p.CommittedOffset, 0), p.Metadata))
	}
	if len(marks) != len(partitions) {
		return nil, fmt.Errorf("the broker gave the offsets of %d partitions out of %d", len(marks), len(partitions))
	}
	return marks, nil
}

// Beside returns the horizon of all partitions but one.
func (s *Survey) Beside(partition int32) Horizon {
	h := Horizon{Read: Never, Seen: Never}
	for other, mark := range s.marks {
		h.Strays |= mark.Sight.Strays
		if other == partition {
			continue
		}
		h.Read, h.Seen = min(h.Read, mark.ReadTime), min(h.Seen, mark.Sight.Time)
		if !mark.Sight.Known && s.ends[other] > 0 {
			h.Strays = AllStrays
		}
		for bucket, oldest := range mark.Held {
			h.Held.lower(bucket, oldest)
		}
	}
	return h
}

// Lag returns how many offsets of a partition are not committed.
func (s *Survey) Lag(partition int32) int64 {
	if s.marks[partition] == nil {
		return 0
	}
	return max(s.ends[partition]-s.marks[partition].Commit, 0)
}
