package health

import (
	"context"
	"errors"
	"math/rand/v2"
	"time"

	"github.com/imaflow/imaflow/ingest/processor/internal/metrics"
	"github.com/imaflow/imaflow/ingest/processor/internal/pace"
)

// The time that one attempt is given.
const (
	KafkaTimeout = 15 * time.Second
	StoreTimeout = time.Minute
)

const (
	firstBackoff, maxBackoff = 100 * time.Millisecond, 3 * time.Second
	remindEvery              = time.Minute
)

// Task is something that one goroutine does repeatedly, and that can fail for a while.
type Task struct {
	health  *Monitor
	action  string
	failing bool
}

// Task returns a task. The action completes "cannot ...".
func (h *Monitor) Task(action string) *Task { return &Task{health: h, action: action} }

// Report takes the outcome of an attempt.
func (t *Task) Report(err error) {
	if err == nil {
		if over := t.end(); over != nil {
			t.health.log.Info("can "+t.action+" again", "after", time.Since(over.since).Round(time.Millisecond).String())
		}
		return
	}
	h := t.health
	h.metrics.Failures.WithLabelValues(metrics.Label(t.action)).Inc()
	h.mu.Lock()
	defer h.mu.Unlock()
	o := h.outages[t.action]
	if o == nil {
		o = &outage{since: time.Now()}
		h.outages[t.action] = o
	}
	if !t.failing {
		t.failing = true
		o.tasks++
	}
	if time.Since(o.logged) > remindEvery {
		o.logged = time.Now()
		h.log.Warn("cannot "+t.action+"; retrying", "error", err)
	}
}

// End is for a task that is given up, so that it no longer counts as failing.
func (t *Task) End() { t.end() }

// end takes the task out of its outage, and returns that if no other task is left in it.
func (t *Task) end() *outage {
	if !t.failing {
		return nil
	}
	t.failing = false
	t.health.mu.Lock()
	defer t.health.mu.Unlock()
	o := t.health.outages[t.action]
	if o.tasks--; o.tasks > 0 {
		return nil
	}
	delete(t.health.outages, t.action)
	return o
}

// Final marks an error that trying again cannot cure. Retry returns err itself.
func Final(err error) error { return final{err} }

type final struct{ error }

// Retry calls attempt, each time with a timeout, until it succeeds, fails finally or ctx ends.
func (t *Task) Retry(ctx context.Context, timeout time.Duration, attempt func(context.Context) error) error {
	for backoff := firstBackoff; ; backoff = min(2*backoff, maxBackoff) {
		limited, cancel := context.WithTimeout(ctx, timeout)
		err := attempt(limited)
		cancel()
		if last, ok := errors.AsType[final](err); ok {
			return last.error
		}
		if err != nil && ctx.Err() != nil {
			return ctx.Err()
		}
		if t.Report(err); err == nil {
			return nil
		}
		if !pace.Sleep(ctx, backoff/2+rand.N(backoff/2)) {
			return ctx.Err()
		}
	}
}
