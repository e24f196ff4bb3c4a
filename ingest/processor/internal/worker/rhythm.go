package worker

import (
	"cmp"
	"time"

	"github.com/imaflow/imaflow/verify"
)

// An insert costs ClickHouse as much as thousands of rows do. So unless told otherwise, a worker with
// many hosts lets ordinary results wait longer, for as long as messages keep coming.
const (
	shortestWait, longestWait = 500 * time.Millisecond, 5 * time.Second
	waitPerHost               = 5 * time.Millisecond
	// lull is how long no message must come for the rest of the wait to be given up.
	lull = 450 * time.Millisecond
	// urgentWait is the wait when an alert or a handover is waiting.
	urgentWait = 100 * time.Millisecond
)

// A rhythm says how long results wait to be stored.
type rhythm struct{ least, most time.Duration }

// newRhythm keeps to an interval that is not zero. Otherwise the wait stays short beside every deadline.
func newRhythm(interval time.Duration, config *verify.Config) rhythm {
	if interval != 0 {
		return rhythm{interval, interval}
	}
	most := longestWait
	for _, deadline := range [...]time.Duration{config.VerdictTTL, config.MaxBeaconAge, config.SilentAfter, config.AttestWithin} {
		most = min(most, cmp.Or(deadline/20, most))
	}
	return rhythm{shortestWait, max(most, shortestWait)}
}

// wait is for a worker with that many hosts, whose last message came that long ago.
func (r rhythm) wait(hosts int, quiet time.Duration, urgent bool) time.Duration {
	switch {
	case urgent:
		return min(r.least, urgentWait)
	case quiet >= lull:
		return r.least
	default:
		return min(max(time.Duration(hosts)*waitPerHost, r.least), r.most)
	}
}
