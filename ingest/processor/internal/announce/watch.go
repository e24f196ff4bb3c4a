package announce

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"strconv"
	"sync"
	"time"

	"github.com/segmentio/kafka-go"
	"golang.org/x/sync/errgroup"

	"github.com/imaflow/imaflow/ingest/internal/fetch"
	"github.com/imaflow/imaflow/ingest/processor/internal/health"
	"github.com/imaflow/imaflow/ingest/processor/internal/pace"
	"github.com/imaflow/imaflow/sink"
	"github.com/imaflow/imaflow/verify"
)

const (
	watchBytes = 1 << 20
	watchWait  = 5 * time.Second
	watchPause = 250 * time.Millisecond
)

// A Watcher finds the hosts whose last message on the topic is older than one before it. Kafka
// takes a write from a worker that has lost its partition, and one that timed out long ago.
type Watcher struct {
	Topic fetch.Client
	// Memory is the life of a verdict. A trusted one that comes later than that has expired.
	Memory time.Duration
	// Doubted is told of each verdict other than trusted, from any goroutine.
	Doubted func(host string, version uint64)
	Health  *health.Monitor
	Log     *slog.Logger

	mu sync.Mutex
	// overtaken holds when each such host was found.
	overtaken map[string]time.Time
	finds     uint64
}

// Finds rises with each host that is found.
func (w *Watcher) Finds() uint64 {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.finds
}

// Overtaken returns the hosts found lately, until a verdict as new as the one overtaken follows.
func (w *Watcher) Overtaken() map[string]time.Time {
	w.mu.Lock()
	defer w.mu.Unlock()
	maps.DeleteFunc(w.overtaken, func(_ string, found time.Time) bool { return time.Since(found) > w.Memory })
	return maps.Clone(w.overtaken)
}

// Run reads the topic until ctx ends, or until it turns out that this user may not.
func (w *Watcher) Run(ctx context.Context) {
	var leaders map[int32]int
	err := w.retry(ctx, func(ctx context.Context) (err error) {
		leaders, err = w.Topic.Leaders(ctx)
		return err
	})
	partitions, ctx := errgroup.WithContext(ctx)
	for partition := range leaders {
		partitions.Go(func() error { return w.follow(ctx, partition) })
	}
	if err = errors.Join(err, partitions.Wait()); Denied(err) {
		w.Log.Warn("cannot read the topic of verdicts, so one that comes out of order is not corrected: run deploy/kafka/grant-acls again, then restart",
			"topic", w.Topic.Topic)
	}
}

func (w *Watcher) retry(ctx context.Context, attempt func(context.Context) error) error {
	task := w.Health.Task("watch verdicts")
	defer task.End()
	return task.Retry(ctx, health.KafkaTimeout, func(ctx context.Context) error {
		err := attempt(ctx)
		if Denied(err) {
			return health.Final(err)
		}
		return err
	})
}

func (w *Watcher) follow(ctx context.Context, partition int32) error {
	var (
		chunk    fetch.Chunk
		inflater fetch.Inflater
		records  []fetch.Record
	)
	request := fetch.Request{Partition: partition, Offset: -1, MaxBytes: watchBytes, MaxWait: watchWait}
	order := order{watcher: w, doubts: map[string]doubt{}}
	for {
		if err := w.retry(ctx, func(ctx context.Context) (err error) {
			if request.Offset < 0 {
				offset, _, err := w.Topic.After(ctx, partition, time.Now().Add(-w.Memory))
				if err != nil {
					return err
				}
				request.Offset = offset
			}
			if err = w.Topic.Fetch(ctx, request, &chunk); errors.Is(err, kafka.OffsetOutOfRange) {
				request.Offset = -1
			}
			return err
		}); err != nil {
			return err
		}
		for request.Offset = chunk.Next; chunk.Len() > 0; inflater.Reset() {
			records = chunk.Read(records[:0], &inflater)
			for i := range records {
				order.check(&records[i])
			}
		}
		order.forget(time.Now())
		if (chunk.Next >= chunk.End || chunk.Throttle > 0) && !pace.Sleep(ctx, max(watchPause, chunk.Throttle)) {
			return ctx.Err()
		}
	}
}

// order follows one partition. It remembers only the hosts that were lately not trusted: where an
// old verdict overtakes a trusted one, the next renewal mends it.
type order struct {
	watcher   *Watcher
	headers   fetch.HeaderReader
	doubts    map[string]doubt
	forgotten time.Time
}

type doubt struct {
	version uint64
	seen    time.Time
}

func (o *order) check(r *fetch.Record) {
	last, doubted := o.doubts[string(r.Key)]
	var version []byte
	trusted := false
	for _, h := range o.headers.Read(r) {
		switch h.Key {
		case sink.HeaderHostVersion:
			version = h.Value
		case sink.HeaderVerdict:
			trusted = string(h.Value) == string(verify.Trusted)
		}
	}
	if trusted && !doubted {
		return
	}
	number, _ := strconv.ParseUint(string(version), 10, 64) // One without a version is the oldest.
	host := string(r.Key)
	if !trusted {
		o.watcher.Doubted(host, number)
	}
	overtakes := doubted && (number < last.version || number == last.version && trusted)
	o.watcher.note(host, overtakes)
	// The owner's next word is taken as final whatever its version, or the two might never agree.
	switch {
	case overtakes:
		o.doubts[host] = doubt{seen: time.Now()}
	case trusted:
		delete(o.doubts, host)
	default:
		o.doubts[host] = doubt{number, time.Now()}
	}
}

func (o *order) forget(now time.Time) {
	if memory := o.watcher.Memory; now.Sub(o.forgotten) > memory {
		o.forgotten = now
		maps.DeleteFunc(o.doubts, func(_ string, d doubt) bool { return now.Sub(d.seen) > memory })
	}
}

func (w *Watcher) note(host string, overtaken bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if !overtaken {
		delete(w.overtaken, host)
		return
	}
	if w.overtaken == nil {
		w.overtaken = map[string]time.Time{}
	}
	w.overtaken[host] = time.Now()
	w.finds++
}
