// Package blackout finds the times at which hosts had no beacon to quote, because the processors or
// Kafka were down. A quote that is stale for that reason is our fault, and must not page for each host.
//
// The control topic is the record of when beacons were published. Only the times of its messages
// are asked for, which the right to write it allows.
package blackout

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"time"

	"github.com/segmentio/kafka-go"
	"github.com/segmentio/kafka-go/protocol"

	"github.com/imaflow/imaflow/ingest/processor/internal/health"
)

const (
	// maxRecovery is how long agents are given to find the first beacon after a blackout.
	maxRecovery = time.Minute
	// jitter is how much later than its interval a beacon may be published.
	jitter = 4 * time.Second
	// The answer for one moment serves for all messages of the same second.
	resolution  = time.Second
	maxAnswers  = 4096
	remindEvery = time.Minute
)

// Topic is the control topic.
type Topic interface {
	// After returns the first message at or after a time. If there is none, it returns the end and the zero time.
	After(ctx context.Context, partition int32, t time.Time) (offset int64, at time.Time, err error)
}

// Detector is for one goroutine.
type Detector struct {
	topic Topic
	// silence is the shortest time without a beacon that counts.
	silence, recovery time.Duration
	answers           map[int64]bool
	logged            time.Time
}

// New returns a detector for beacons that are published at this interval and are stale at this age.
func New(control Topic, interval, maxAge time.Duration) *Detector {
	return &Detector{
		topic: control, silence: 2*interval + jitter, recovery: min(cmp.Or(maxAge, maxRecovery), maxRecovery),
		answers: make(map[int64]bool),
	}
}

// Await is At for a worker: it rides out an outage of Kafka, and logs what it finds once a minute.
// Where the topic cannot be asked, hosts get no excuse.
func (d *Detector) Await(ctx context.Context, t time.Time, monitor *health.Monitor, log *slog.Logger) bool {
	if found, known := d.answers[t.Truncate(resolution).Unix()]; known {
		return found
	}
	asking := monitor.Task("look for gaps in the beacons")
	defer asking.End()
	var found bool
	err := asking.Retry(ctx, health.KafkaTimeout, func(ctx context.Context) (err error) {
		found, err = d.At(ctx, t)
		if code, ok := errors.AsType[kafka.Error](err); ok && !code.Temporary() || errors.Is(err, protocol.ErrNoPartition) {
			d.remember(t, false)
			return health.Final(err)
		}
		return err
	})
	if (found || err != nil) && ctx.Err() == nil && time.Since(d.logged) > remindEvery {
		d.logged = time.Now()
		if found {
			log.Warn("no beacons were published around this time, so stale quotes from it raise no anomaly", "at", t)
		} else {
			log.Warn("cannot tell whether hosts had a beacon to quote: grant this Kafka user Describe on their control topic", "error", err)
		}
	}
	return found
}

// At reports whether a time lies in a blackout, or so soon after one that a host may not have noticed its end.
func (d *Detector) At(ctx context.Context, t time.Time) (bool, error) {
	found, err := d.search(ctx, t.Truncate(resolution))
	if err == nil {
		d.remember(t, found)
	}
	return found, err
}

func (d *Detector) remember(t time.Time, found bool) {
	if len(d.answers) == maxAnswers {
		clear(d.answers)
	}
	d.answers[t.Truncate(resolution).Unix()] = found
}

// search looks for a silence that ends between t and the recovery time before it.
func (d *Detector) search(ctx context.Context, t time.Time) (bool, error) {
	last := t.Add(-d.silence)
	for from := last.Add(-d.recovery); !from.After(last); {
		// Every beacon goes to every partition.
		offset, at, err := d.topic.After(ctx, 0, from)
		if err != nil {
			return false, err
		}
		// The time before a deployment's first beacon is no blackout: hosts that never had one are misconfigured.
		if offset > 0 && (at.IsZero() || at.Sub(from) > d.silence) {
			return true, nil
		}
		if at.IsZero() {
			break
		}
		from = from.Add(max(at.Sub(from)+time.Millisecond, d.silence/2))
	}
	return false, nil
}
