package group

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/segmentio/kafka-go"

	"github.com/imaflow/imaflow/ingest/internal/progress"
	"github.com/imaflow/imaflow/ingest/processor/internal/health"
)

// Assignment is a partition to read.
type Assignment struct {
	Partition int32
	// Offset is the committed one, or negative if there is none.
	Offset int64
}

// Generation is the time between two rebalances.
type Generation struct {
	ID int32
	// Assigned is sorted by partition.
	Assigned []Assignment

	member   *Member
	memberID string
	ended    <-chan struct{}
	// shared is how many partitions this member shared out, if it leads the group.
	shared *int
}

func (m *Member) newGeneration(current context.Context, joined *kafka.Generation, shared *int) *Generation {
	g := &Generation{ID: joined.ID, member: m, memberID: joined.MemberID, ended: current.Done(), shared: shared}
	for _, a := range joined.Assignments[m.Topic.Topic] {
		g.Assigned = append(g.Assigned, Assignment{Partition: int32(a.ID), Offset: a.Offset})
	}
	slices.SortFunc(g.Assigned, func(a, b Assignment) int { return cmp.Compare(a.Partition, b.Partition) })
	return g
}

// Partitions returns the assigned partitions.
func (g *Generation) Partitions() []int32 {
	ids := make([]int32, len(g.Assigned))
	for i, a := range g.Assigned {
		ids[i] = a.Partition
	}
	return ids
}

// AwaitEnd returns when ctx or the generation ends, or when that should because partitions were added.
func (g *Generation) AwaitEnd(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-g.ended:
			return
		case <-time.After(watchInterval):
		}
		if g.shared == nil {
			continue
		}
		if leaders, err := g.member.Topic.Leaders(ctx); err == nil && len(leaders) > *g.shared {
			g.member.Log.Info("partitions were added", "topic", g.member.Topic.Topic, "partitions", len(leaders))
			return
		}
	}
}

// Confirm asks the coordinator whether the partitions are still this member's. ErrRebalance is returned as a final error.
func (g *Generation) Confirm(ctx context.Context) error {
	switch err := g.member.Topic.Heartbeat(ctx, g.member.Group, g.ID, g.memberID); {
	case errors.Is(err, kafka.IllegalGeneration), errors.Is(err, kafka.UnknownMemberId):
		return health.Final(ErrRebalance)
	case errors.Is(err, kafka.RebalanceInProgress):
		return nil // The group waits for this member before it gives them to another.
	default:
		return err
	}
}

// Commit stores the marks as the group's offsets. ErrRebalance is returned as a final error.
func (g *Generation) Commit(ctx context.Context, marks map[int32]progress.Mark) error {
	if len(marks) == 0 {
		return nil
	}
	var commits []kafka.OffsetCommit
	for partition, mark := range marks {
		commits = append(commits, kafka.OffsetCommit{Partition: int(partition), Offset: mark.Commit, Metadata: mark.Metadata()})
	}
	logs := g.member.Topic
	response, err := logs.Kafka.OffsetCommit(ctx, &kafka.OffsetCommitRequest{
		GroupID: g.member.Group, GenerationID: int(g.ID), MemberID: g.memberID,
		Topics: map[string][]kafka.OffsetCommit{logs.Topic: commits},
	})
	if err != nil {
		return err
	}
	for _, partition := range response.Topics[logs.Topic] {
		switch err := partition.Error; {
		case errors.Is(err, kafka.IllegalGeneration), errors.Is(err, kafka.UnknownMemberId), errors.Is(err, kafka.RebalanceInProgress):
			return health.Final(ErrRebalance)
		case err != nil:
			return fmt.Errorf("partition %d: %w", partition.Partition, err)
		}
	}
	return nil
}
