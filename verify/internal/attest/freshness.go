package attest

import (
	"fmt"
	"time"

	"github.com/imaflow/imaflow/verify/internal/anomaly"
	"github.com/imaflow/imaflow/verify/internal/millis"
)

func (q *Quote) isFresh() bool {
	if !q.visit.Batch.Beacon || q.visit.Batch.BeaconTime.IsZero() {
		return false
	}
	age := q.visit.Now.Since(millis.Of(q.visit.Batch.BeaconTime))
	return age >= -beaconSkew && age <= q.visit.engine.config.MaxBeaconAge
}

// checkFreshness reports whether the quote is fresh, and raises an anomaly if it should have been.
func (q *Quote) checkFreshness() bool {
	b, required := q.visit.Batch, q.visit.engine.config.RequireFresh
	var problem string
	switch {
	case q.isFresh():
		q.visit.Stream.raised.Forget(anomaly.QuoteStale)
		return true
	case !b.Beacon && !required:
		return false
	case b.BeaconOutage && (!b.Beacon || !b.BeaconTime.IsZero()):
		// The host has done what it could, so the wait for its quote starts again.
		if h := q.visit.Host; required && !h.overdue {
			h.waitingSince = q.visit.Now
		}
		return false
	case !b.Beacon:
		problem = "was made over a plain nonce, not a beacon"
	case b.BeaconTime.IsZero():
		problem = "was made over a beacon that no processor issued"
	default:
		problem = fmt.Sprintf("was made over a beacon %s old when the broker took it", q.visit.Now.Since(millis.Of(b.BeaconTime)).Round(time.Second))
	}
	f := anomaly.Cause{
		Kind:    anomaly.QuoteStale,
		Message: "A quote " + problem + ", so it may not show the present. Check that the agent can read ima.control, and the clocks of brokers and processors.",
	}
	if required {
		f.Severity = anomaly.High
	}
	q.Refuse(f)
	return false
}
