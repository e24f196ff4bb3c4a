package gate

import (
	"sync"
	"time"

	"golang.org/x/time/rate"
)

const (
	// burstTime is how much of its rate a caller may spend at once.
	burstTime = 2 * time.Second
	// maxStrangers is how many addresses have a limit of their own. Any more share one.
	maxStrangers = 10_000
)

// rates holds each caller to a number of requests a second.
type rates struct {
	limit rate.Limit
	burst int

	mu      sync.Mutex
	callers map[string]*rate.Limiter
	swept   time.Time
}

func newRates(perSecond float64) *rates {
	return &rates{limit: rate.Limit(perSecond), burst: max(1, int(perSecond*burstTime.Seconds())), callers: map[string]*rate.Limiter{}}
}

// allow spends one of a caller's requests. Strangers cannot use up those of a known caller.
func (r *rates) allow(caller string, known bool) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	now := time.Now()
	if now.Sub(r.swept) > burstTime {
		r.swept = now
		for name, limiter := range r.callers {
			if limiter.TokensAt(now) >= float64(r.burst) {
				delete(r.callers, name)
			}
		}
	}
	if r.callers[caller] == nil && !known && len(r.callers) >= maxStrangers {
		caller = ""
	}
	if r.callers[caller] == nil {
		r.callers[caller] = rate.NewLimiter(r.limit, r.burst)
	}
	return r.callers[caller].AllowN(now, 1)
}
