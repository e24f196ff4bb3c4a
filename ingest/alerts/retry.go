package alerts

import (
	"context"
	"errors"
	"log/slog"
	"time"
)

const (
	firstBackoff, maxBackoff = 100 * time.Millisecond, 5 * time.Second
	remindEvery              = time.Minute
)

// final wraps an error that trying again cannot cure.
type final struct{ error }

// retry calls attempt until it succeeds, fails finally or ctx ends.
func retry(ctx context.Context, log *slog.Logger, action string, attempt func() error) error {
	var logged time.Time
	for backoff := firstBackoff; ctx.Err() == nil; backoff = min(2*backoff, maxBackoff) {
		err := attempt()
		if last, ok := errors.AsType[final](err); ok {
			return last.error
		}
		if err == nil {
			if !logged.IsZero() {
				log.Info("can " + action + " again")
			}
			return nil
		}
		if ctx.Err() == nil && time.Since(logged) > remindEvery {
			logged = time.Now()
			log.Warn("cannot "+action+"; retrying", "error", err)
		}
		sleep(ctx, backoff)
	}
	return ctx.Err()
}

// sleep reports whether ctx outlasted the pause.
func sleep(ctx context.Context, pause time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(pause):
		return true
	}
}
