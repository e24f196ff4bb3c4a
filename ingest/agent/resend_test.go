package agent

import (
	"slices"
	"testing"
	"time"

	"github.com/imaflow/imaflow/ingest/agent/internal/state"
)

func TestAHostAskedEverySecondSlowsDown(t *testing.T) {
	const interval = 30 * time.Second
	start := time.Unix(1_800_000_000, 0)
	var last state.Resend
	var minutes []float64
	for now := start; now.Before(start.Add(4 * time.Hour)); now = now.Add(time.Second) {
		if resendAllowed(last, interval, now) {
			last = state.Resend{At: now, Streak: streak(last, interval, now) + 1}
			minutes = append(minutes, now.Sub(start).Minutes())
		}
	}
	if want := []float64{0, 0.5, 1.5, 3.5, 7.5, 15.5, 31.5, 63.5, 127.5, 191.5}; !slices.Equal(minutes, want) {
		t.Errorf("resent at minutes %v, want %v", minutes, want)
	}
	if streak(last, interval, last.At.Add(3*time.Hour)) != 0 || !resendAllowed(last, interval, last.At.Add(-time.Hour)) {
		t.Error("the limit outlasts a long calm, or a clock set back")
	}
}

func TestBackoffGrowsToALimitWithJitter(t *testing.T) {
	seen := map[time.Duration]bool{}
	for failures := range 100 {
		pause := backoff(failures)
		if seen[pause] = true; pause > 20*time.Second || failures == 0 && pause > time.Second || failures > 8 && pause < 10*time.Second {
			t.Errorf("%v after %d failures", pause, failures)
		}
	}
	if len(seen) < 90 {
		t.Errorf("only %d different pauses", len(seen))
	}
}
