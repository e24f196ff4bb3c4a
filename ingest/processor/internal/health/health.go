// Package health rides out outages, and tells operators of them in the log and over HTTP.
package health

import (
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/imaflow/imaflow/ingest/processor/internal/metrics"
)

// Monitor knows what is failing. It logs an outage once, however many tasks it hits.
type Monitor struct {
	log     *slog.Logger
	metrics *metrics.Set
	started atomic.Bool

	mu        sync.Mutex
	outages   map[string]*outage
	watchdogs map[*Watchdog]struct{}
}

type outage struct {
	tasks         int
	since, logged time.Time
}

// NewMonitor returns the monitor of a processor that is starting.
func NewMonitor(log *slog.Logger, m *metrics.Set) *Monitor {
	return &Monitor{log: log, metrics: m, outages: make(map[string]*outage), watchdogs: make(map[*Watchdog]struct{})}
}

// Start records that the processor has started, and reports whether that is news.
func (h *Monitor) Start() bool { return !h.started.Swap(true) }

// unready returns why messages are not being processed.
func (h *Monitor) unready() (reasons []string) {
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
func (h *Monitor) stuck() []string {
	h.mu.Lock()
	defer h.mu.Unlock()
	for w := range h.watchdogs {
		if began := w.began.Load(); began != 0 && time.Since(w.made)-time.Duration(began) > stuckAfter {
			return []string{"a worker is stuck"}
		}
	}
	return nil
}
