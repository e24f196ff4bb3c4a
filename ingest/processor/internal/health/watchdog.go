package health

import (
	"sync/atomic"
	"time"
)

// stuckAfter is far longer than any round takes.
const stuckAfter = 2 * time.Minute

// Watchdog times one worker's rounds.
type Watchdog struct {
	health *Monitor
	made   time.Time
	// began is the time from made to the start of the round that is running, or zero.
	began atomic.Int64
}

// Watchdog returns a new watchdog, which must be ended.
func (h *Monitor) Watchdog() *Watchdog {
	w := &Watchdog{health: h, made: time.Now()}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.watchdogs[w] = struct{}{}
	return w
}

// Begin is called before a round.
func (w *Watchdog) Begin() { w.began.Store(int64(time.Since(w.made)) + 1) }

// Finish is called after it.
func (w *Watchdog) Finish() { w.began.Store(0) }

// End removes the watchdog.
func (w *Watchdog) End() {
	w.health.mu.Lock()
	defer w.health.mu.Unlock()
	delete(w.health.watchdogs, w)
}
