package processor

import (
	"cmp"
	"context"
	"slices"
	"time"
)

// currentWithin is how recently a partition must have been read to its end to count as caught up.
const currentWithin = 5 * time.Second

// livenessInterval is zero when there are no deadlines.
func (c *Config) livenessInterval() time.Duration {
	silent, attest := c.Verify.SilentAfter, c.Verify.AttestWithin
	shortest := min(cmp.Or(silent, attest), cmp.Or(attest, silent))
	if shortest == 0 {
		return 0
	}
	return min(max(shortest/10, 250*time.Millisecond), 15*time.Second)
}

// caughtUp returns the partitions whose hosts can be judged, and a time up to which all their
// messages have been read.
func (w *worker) caughtUp(now time.Time) (ids []int32, upTo time.Time) {
	upTo = now
	for _, p := range w.partitions {
		if now.Sub(p.current) < currentWithin && p.current.Sub(p.steadySince) >= w.LivenessGrace {
			ids = append(ids, p.id)
			if p.current.Before(upTo) {
				upTo = p.current
			}
		}
	}
	return ids, upTo
}

// checkLiveness lets the engine judge the hosts whose deadline has passed. The store names them,
// since a silent host is the first to be evicted.
func (w *worker) checkLiveness(ctx context.Context) error {
	now, interval := time.Now(), w.livenessInterval()
	if interval == 0 || now.Before(w.nextLiveness) {
		return nil
	}
	partitions, upTo := w.caughtUp(now)
	if len(partitions) == 0 {
		return nil
	}
	var overdue []string
	if err := w.loading.retry(ctx, storeTimeout, func(ctx context.Context) (err error) {
		overdue, err = w.Store.Overdue(ctx, partitions, upTo, hostsPerQuery)
		return err
	}); err != nil {
		return err
	}
	if len(overdue) == hostsPerQuery {
		interval = min(interval, 2*w.FlushInterval)
	}
	w.nextLiveness = time.Now().Add(interval)

	var hosts []*resident
	for _, id := range overdue {
		if !w.holds(id) && w.suspects.strikes[id] < maxStrikes {
			hosts = append(hosts, w.hosts.get(id))
		}
	}
	return w.visit(ctx, hosts, func(host *resident) {
		w.focus = focus{host: host}
		if host.damaged == nil && liesIn(host, partitions) && w.round.engine.Tick(host.state, upTo.UTC(), w.out) {
			w.changed(host)
		}
		w.focus = focus{}
	})
}

// liesIn is false for a host that has moved since its status was stored.
func liesIn(host *resident, partitions []int32) bool {
	return slices.Contains(partitions, host.state.Status().Position.Partition)
}

func (w *worker) holds(host string) bool {
	return slices.ContainsFunc(w.partitions, func(p *partition) bool { return p.held[host] != nil })
}
