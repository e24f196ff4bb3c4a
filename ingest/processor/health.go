package processor

import (
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

const (
	firstBackoff, maxBackoff = 100 * time.Millisecond, 3 * time.Second
	remindEvery              = time.Minute
	// stuckAfter is far longer than any round takes.
	stuckAfter = 2 * time.Minute
)

// health knows what is failing. It logs an outage once, however many tasks it hits.
type health struct {
	log     *slog.Logger
	metrics *metrics
	started atomic.Bool

	mu        sync.Mutex
	outages   map[string]*outage
	watchdogs map[*watchdog]struct{}
}

type outage struct {
	tasks         int
	since, logged time.Time
}

func newHealth(log *slog.Logger, m *metrics) *health {
	return &health{log: log, metrics: m, outages: make(map[string]*outage), watchdogs: make(map[*watchdog]struct{})}
}

// unready returns why messages are not being processed.
func (h *health) unready() (reasons []string) {
	if !h.started.Load() {
		reasons = append(reasons, "starting")
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	for action := range h.outages {
		reasons = append(reasons, "cannot "+action)
	}
	slices.Sort(reasons)
	return reasons
}

// stuck returns the faults that only a restart can cure. An outage is not one.
func (h *health) stuck() []string {
	h.mu.Lock()
	defer h.mu.Unlock()
	for w := range h.watchdogs {
		if began := w.began.Load(); began != 0 && time.Since(w.made)-time.Duration(began) > stuckAfter {
			return []string{"a worker is stuck"}
		}
	}
	return nil
}

// watchdog times one worker's rounds.
type watchdog struct {
	health *health
	made   time.Time
	// began is the time from made to the start of the round that is running, or zero.
	began atomic.Int64
}

func (h *health) watchdog() *watchdog {
	w := &watchdog{health: h, made: time.Now()}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.watchdogs[w] = struct{}{}
	return w
}

func (w *watchdog) begin()  { w.began.Store(int64(time.Since(w.made)) + 1) }
func (w *watchdog) finish() { w.began.Store(0) }

func (w *watchdog) end() {
	w.health.mu.Lock()
	defer w.health.mu.Unlock()
	delete(w.health.watchdogs, w)
}

// task is something that one goroutine does repeatedly, and that can fail for a while.
type task struct {
	health  *health
	action  string
	failing bool
}

func (h *health) task(action string) *task { return &task{health: h, action: action} }

// label turns an action into a metric's label.
func label(action string) string { return strings.ReplaceAll(action, " ", "_") }

// report takes the outcome of an attempt.
func (t *task) report(err error) {
	if err == nil {
		if over := t.end(); over != nil {
			t.health.log.Info("can "+t.action+" again", "after", time.Since(over.since).Round(time.Millisecond).String())
		}
		return
	}
	h := t.health
	h.metrics.failures.WithLabelValues(label(t.action)).Inc()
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

// end takes the task out of its outage, and returns that if no other task is left in it.
func (t *task) end() *outage {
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

// final wraps an error that trying again cannot cure.
type final struct{ error }

// retry calls attempt, each time with a timeout, until it succeeds, fails finally or ctx ends.
func (t *task) retry(ctx context.Context, timeout time.Duration, attempt func(context.Context) error) error {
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
		if t.report(err); err == nil {
			return nil
		}
		if !sleep(ctx, backoff/2+rand.N(backoff/2)) {
			return ctx.Err()
		}
	}
}
