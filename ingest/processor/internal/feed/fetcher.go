package feed

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/segmentio/kafka-go"

	"github.com/imaflow/imaflow/ingest/internal/fetch"
	"github.com/imaflow/imaflow/ingest/internal/progress"
	"github.com/imaflow/imaflow/ingest/processor/internal/health"
	"github.com/imaflow/imaflow/ingest/processor/internal/metrics"
	"github.com/imaflow/imaflow/ingest/processor/internal/pace"
)

const (
	// The chunks of all partitions share queueBytes.
	queueBytes         = 32 << 20
	minFetch, maxFetch = 64 << 10, 2 << 20

	fetchWait = 500 * time.Millisecond
	// fetchPause lets a partition that is caught up gather several messages for one fetch.
	fetchPause = 40 * time.Millisecond
	// A partition that has new messages after every pause is fetched on a slower beat. All keep the
	// same beat, since waking the processor costs as much as several messages do.
	busyBeat = 200 * time.Millisecond
	// promptAnswer is a fetch's time when it need not wait for a message.
	promptAnswer = 15 * time.Millisecond
	// outageAfter without an answer from Kafka, the hosts may not have reached it either.
	outageAfter = 10 * time.Second
)

// Fetcher fills partitions.
type Fetcher struct {
	Topic fetch.Client
	Group string
	// Partitions is how many the whole processor reads.
	Partitions int
	Health     *health.Monitor
	Metrics    *metrics.Set
	Log        *slog.Logger
}

// Run fills one partition from an offset, which is negative for the start, until ctx ends.
func (f *Fetcher) Run(ctx context.Context, p *Partition, offset int64, wake pace.Signal) {
	fetching := f.Health.Task("fetch")
	defer fetching.End()
	request := fetch.Request{
		Partition: p.ID, Offset: offset,
		MaxBytes: int32(min(max(queueBytes/chunksPerPartition/f.Partitions, minFetch), maxFetch)),
	}
	if offset > 0 && fetching.Retry(ctx, health.KafkaTimeout, func(ctx context.Context) error { return f.recallEpoch(ctx, &request) }) != nil {
		return
	}
	var answered, steadySince time.Time
	var paused bool
	for {
		var d *delivery
		select {
		case <-ctx.Done():
			return
		case d = <-p.vacant:
		}
		var asked time.Time
		if fetching.Retry(ctx, health.KafkaTimeout, func(ctx context.Context) error {
			asked = time.Now()
			err := f.fetchChunk(ctx, &request, &d.Chunk)
			if err != nil {
				answered = time.Time{}
				return fmt.Errorf("partition %d: %w", p.ID, err)
			}
			return nil
		}) != nil {
			return
		}
		if time.Since(answered) > outageAfter {
			steadySince = time.Now()
		}
		answered = time.Now()
		// Only the first fetch does not wait, so that an idle partition's mark is known at once.
		request.Offset, request.Epoch, request.MaxWait = d.Next, d.NextEpoch, fetchWait
		d.current, d.steadySince = time.Time{}, steadySince
		caughtUp, empty, throttle := d.Next >= d.End, d.Len() == 0, d.Throttle
		if caughtUp {
			d.current = asked
		}
		p.filled <- d
		wake.Raise()
		if throttle > 0 {
			f.Metrics.Throttled.Add(throttle.Seconds())
			pace.Sleep(ctx, throttle)
		} else if caughtUp && !empty && paused && answered.Sub(asked) < promptAnswer {
			pace.Sleep(ctx, time.Until(answered.Truncate(busyBeat).Add(busyBeat)))
		} else if caughtUp || empty {
			pace.Sleep(ctx, fetchPause-time.Since(asked))
		}
		paused = caughtUp && !empty
	}
}

// recallEpoch lets a truncation be noticed that happened while no processor read the partition.
func (f *Fetcher) recallEpoch(ctx context.Context, request *fetch.Request) error {
	marks, err := progress.Committed(ctx, f.Topic, f.Group, int(request.Partition))
	if mark := marks[request.Partition]; mark != nil && mark.Commit == request.Offset {
		request.Epoch = mark.Epoch
	}
	return err
}

// fetchChunk goes back to the partition's start if the offset is not in it. Messages read twice
// do no harm, and a host whose messages are gone shows a gap with its next one.
func (f *Fetcher) fetchChunk(ctx context.Context, request *fetch.Request, chunk *fetch.Chunk) error {
	if request.Offset >= 0 {
		err := f.Topic.Fetch(ctx, *request, chunk)
		if truncated, ok := errors.AsType[*fetch.TruncatedError](err); ok {
			f.Metrics.Truncations.Inc()
			f.Log.Warn("Kafka lost messages in an unclean leader election; reading what took their place",
				"partition", request.Partition, "offset", request.Offset, "resuming_at", truncated.End)
			request.Offset, request.Epoch = truncated.End, 0
			err = f.Topic.Fetch(ctx, *request, chunk)
		}
		if !errors.Is(err, kafka.OffsetOutOfRange) {
			return err
		}
	}
	start, err := f.Topic.Start(ctx, request.Partition)
	if err != nil {
		return err
	}
	if request.Offset >= 0 {
		f.Metrics.Lost.Add(float64(max(start-request.Offset, 0)))
		f.Log.Warn("Kafka no longer has the next message; hosts with a gap will be asked to send their logs again",
			"partition", request.Partition, "offset", request.Offset, "resuming_at", start)
	}
	request.Offset, request.Epoch = start, 0
	return f.Topic.Fetch(ctx, *request, chunk)
}
