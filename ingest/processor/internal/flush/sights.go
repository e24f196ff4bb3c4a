package flush

import (
	"context"

	"github.com/imaflow/imaflow/ingest/internal/progress"
	"github.com/imaflow/imaflow/ingest/processor/internal/health"
)

// Share lets the group know how far some partitions have been looked at, without waiting for a flush.
// It reports false if the last ones that it was given are still waiting.
func (f *Flusher) Share(sights map[int32]progress.Sight) bool {
	select {
	case f.sights <- sights:
		return true
	default:
		return false
	}
}

// commitSights commits the last marks again, with newer sights. It moves no offset.
func (f *Flusher) commitSights(ctx context.Context, sights map[int32]progress.Sight) error {
	marks := make(map[int32]progress.Mark, len(sights))
	for partition, sight := range sights {
		if mark, committed := f.committed[partition]; committed && sight.Offset > mark.Sight.Offset {
			mark.Sight = sight
			marks[partition] = mark
		}
	}
	sharing := f.config.Health.Task("commit offsets")
	defer sharing.End()
	return sharing.Retry(ctx, health.KafkaTimeout, func(ctx context.Context) error { return f.config.Commit(ctx, marks) })
}
