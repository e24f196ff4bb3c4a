// Package progress lets the members of a consumer group see how far in time the others have come,
// through the metadata of their offset commits.
package progress

import (
	"context"
	"fmt"
	"math"
	"time"

	"github.com/segmentio/kafka-go"

	"github.com/imaflow/imaflow/ingest/internal/fetch"
)

// Never is the time of a message that does not exist. Times are Unix milliseconds.
const Never = math.MaxInt64

const markFormat = "imaflow-1 read=%d time=%d waiting=%d held=%d"

// Mark is how far one partition has come.
type Mark struct {
	// Commit is where to start again: every message before it is stored.
	Commit int64
	// Every message before Read is stored or held back. ReadTime is that of the last of them.
	Read, ReadTime int64
	// Held is the time of the oldest message held back, and Waiting that of the oldest one held
	// because another partition has not been read as far.
	Waiting, Held int64
}

// At returns the mark of a partition that is about to be read from an offset.
func At(offset int64) Mark { return Mark{Commit: offset, Read: offset, Waiting: Never, Held: Never} }

// Metadata returns the text to commit with m.Commit.
func (m Mark) Metadata() string {
	return fmt.Sprintf(markFormat, m.Read, m.ReadTime, m.Waiting, m.Held)
}

func parseMark(commit int64, metadata string) Mark {
	m := Mark{Commit: commit}
	if _, err := fmt.Sscanf(metadata, markFormat, &m.Read, &m.ReadTime, &m.Waiting, &m.Held); err != nil {
		return At(commit) // An operator set the offset, or nobody has.
	}
	return m
}

// Horizon holds, for the partitions other than one, the least of each of their times.
type Horizon struct {
	// Read is Never when all that they held at Survey.Taken has been read.
	Read, Waiting, Held int64
}

// Survey is the whole group's progress.
type Survey struct {
	// Taken is a moment before anything was asked.
	Taken time.Time
	marks map[int32]Mark
	ends  map[int32]int64
}

// Take asks Kafka for a group's progress through a topic.
func Take(ctx context.Context, topic fetch.Client, group string) (*Survey, error) {
	survey := &Survey{Taken: time.Now(), marks: make(map[int32]Mark)}
	ends, err := topic.Ends(ctx)
	if err != nil {
		return nil, err
	}
	survey.ends = ends
	var partitions []int
	for partition := range ends {
		partitions = append(partitions, int(partition))
	}
	response, err := topic.Kafka.OffsetFetch(ctx, &kafka.OffsetFetchRequest{
		GroupID: group, Topics: map[string][]int{topic.Topic: partitions},
	})
	if err != nil {
		return nil, err
	}
	if response.Error != nil {
		return nil, response.Error
	}
	for _, p := range response.Topics[topic.Topic] {
		if p.Error != nil {
			return nil, p.Error
		}
		mark := parseMark(max(p.CommittedOffset, 0), p.Metadata)
		if mark.Read >= ends[int32(p.Partition)] {
			mark.ReadTime = Never
		}
		survey.marks[int32(p.Partition)] = mark
	}
	if len(survey.marks) != len(ends) {
		return nil, fmt.Errorf("the broker gave the offsets of %d partitions out of %d", len(survey.marks), len(ends))
	}
	return survey, nil
}

// Beside returns the horizon of all partitions but one.
func (s *Survey) Beside(partition int32) Horizon {
	h := Horizon{Read: Never, Waiting: Never, Held: Never}
	for other, mark := range s.marks {
		if other != partition {
			h = Horizon{min(h.Read, mark.ReadTime), min(h.Waiting, mark.Waiting), min(h.Held, mark.Held)}
		}
	}
	return h
}

// Lag returns how many offsets of a partition are not committed.
func (s *Survey) Lag(partition int32) int64 {
	return max(s.ends[partition]-s.marks[partition].Commit, 0)
}
