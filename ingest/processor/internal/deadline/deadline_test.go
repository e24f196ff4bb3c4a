package deadline

import (
	"fmt"
	"testing"
	"time"

	"github.com/imaflow/imaflow/ingest/processor/internal/feed"
)

func TestAPartitionIsJudgedOnlyWhenCaughtUpAndPastTheGrace(t *testing.T) {
	now := time.Now()
	w := &Watch{Grace: time.Minute, Partitions: []*feed.Partition{
		{ID: 0, Current: now.Add(-time.Second), SteadySince: now.Add(-time.Hour)},
		{ID: 1, SteadySince: now.Add(-time.Hour)},
		{ID: 2, Current: now.Add(-time.Minute), SteadySince: now.Add(-time.Hour)},
		{ID: 3, Current: now, SteadySince: now.Add(-time.Second)},
	}}
	if ids, upTo := w.caughtUp(now); fmt.Sprint(ids) != "[0]" || !upTo.Equal(now.Add(-time.Second)) {
		t.Errorf("judged %v up to %v ago", ids, now.Sub(upTo))
	}
}
