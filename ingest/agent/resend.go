package agent

import (
	"context"
	"time"

	"github.com/imaflow/imaflow/ingest/agent/internal/follow"
	"github.com/imaflow/imaflow/ingest/agent/internal/state"
)

const (
	pollTimeout = 10 * time.Second
	// pollBeforeQuote is how old the last look at the control topic may be when a quote is taken.
	pollBeforeQuote = 2 * time.Second
	// maxDoublings slows a host that resending cannot heal to about one resend an hour, by default.
	maxDoublings = 7
)

func (a *agent) poll(ctx context.Context) {
	limited, cancel := context.WithTimeout(ctx, pollTimeout)
	defer cancel()
	asked, err := a.control.Poll(limited, a.state.BootID)
	a.resendWanted = a.resendWanted || asked.Resend
	a.boot.wanted = a.boot.wanted || asked.FirmwareLog
	a.enroller.asked = a.enroller.asked || asked.Offer
	a.polled, a.nextPoll = time.Now(), soonerThan(a.pollPause())
	if ctx.Err() == nil {
		a.polling.report(a.Logger, err, "no beacons or resend requests", "reading the control topic again")
	}
}

func (a *agent) awaitBeacon(ctx context.Context) {
	for deadline := time.Now().Add(beaconWait); time.Now().Before(deadline); sleep(ctx, beaconWait/15) {
		if a.poll(ctx); a.polling.err != nil || ctx.Err() != nil || a.control.Beacon(a.MaxBeaconAge) != nil {
			return
		}
	}
}

// rewind answers a resend request.
func (a *agent) rewind() error {
	a.Logger.Info("a processor asked for the log again; starting from record 1")
	now := time.Now()
	a.state.Resend = state.Resend{At: now, Streak: streak(a.state.Resend, a.ResendInterval, now) + 1, Answered: a.control.Position()}
	a.state.Sent, a.resendWanted = follow.Mark{}, false
	a.log.Close()
	a.log = nil
	return a.openLog()
}

// streak returns how many resends still count against the next. A long calm clears them, and so
// does a clock that was set back.
func streak(last state.Resend, interval time.Duration, now time.Time) int {
	if since := now.Sub(last.At); since < 0 || since>>(maxDoublings+1) > interval {
		return 0
	}
	return last.Streak
}

func resendAllowed(last state.Resend, interval time.Duration, now time.Time) bool {
	n := streak(last, interval, now)
	return n <= 0 || now.Sub(last.At)>>min(n-1, maxDoublings) >= interval
}
