// Package deadline finds the hosts that are overdue: silent, or waiting too long for a quote.
// A host is never blamed for a backlog or an outage of ours.
package deadline

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/imaflow/imaflow/ingest/processor/internal/feed"
	"github.com/imaflow/imaflow/ingest/processor/internal/health"
	"github.com/imaflow/imaflow/ingest/processor/internal/resident"
	"github.com/imaflow/imaflow/sink"
	"github.com/imaflow/imaflow/verify"
)

// currentWithin is how recently a partition must have been read to its end to count as caught up.
const currentWithin = 5 * time.Second

// Interval returns how often hosts with these deadlines are checked, or zero if there are none.
func Interval(config verify.Config) time.Duration {
	silent, attest := config.SilentAfter, config.AttestWithin
	shortest := min(cmp.Or(silent, attest), cmp.Or(attest, silent))
	if shortest == 0 {
		return 0
	}
	return min(max(shortest/10, 250*time.Millisecond), 15*time.Second)
}

// Watch checks the hosts of one worker's partitions.
type Watch struct {
	Partitions []*feed.Partition
	Store      sink.Store
	// Task rides out the store's outages.
	Task *health.Task
	// Interval is the time between checks, and Hurry replaces it while more hosts are overdue than one check returns.
	Interval, Hurry time.Duration
	// Grace is how long a partition must have been readable before its hosts are judged.
	Grace time.Duration

	next time.Time
}

// Overdue is the outcome of one check.
type Overdue struct {
	Hosts []string
	// All messages of these partitions have been read up to the time UpTo.
	Partitions []int32
	UpTo       time.Time
}

// Covers is false for a host that has moved since its status was stored.
func (o *Overdue) Covers(host *verify.Host) bool {
	return slices.Contains(o.Partitions, host.Status().Position.Partition)
}

// Check returns no hosts unless a check is due. The store names them, since a silent host is the
// first to be evicted from memory.
func (w *Watch) Check(ctx context.Context) (o Overdue, err error) {
	now, interval := time.Now(), w.Interval
	if interval == 0 || now.Before(w.next) {
		return o, nil
	}
	if o.Partitions, o.UpTo = w.caughtUp(now); len(o.Partitions) == 0 {
		return o, nil
	}
	err = w.Task.Retry(ctx, health.StoreTimeout, func(ctx context.Context) (err error) {
		o.Hosts, err = w.Store.Overdue(ctx, o.Partitions, o.UpTo, resident.HostsPerLoad)
		return err
	})
	if len(o.Hosts) == resident.HostsPerLoad {
		interval = min(interval, w.Hurry)
	}
	w.next = time.Now().Add(interval)
	return o, err
}

// caughtUp returns the partitions whose hosts can be judged, and a time up to which all their
// messages have been read.
func (w *Watch) caughtUp(now time.Time) (ids []int32, upTo time.Time) {
	upTo = now
	for _, p := range w.Partitions {
		if now.Sub(p.Current) < currentWithin && p.Current.Sub(p.SteadySince) >= w.Grace {
			ids = append(ids, p.ID)
			if p.Current.Before(upTo) {
				upTo = p.Current
			}
		}
	}
	return ids, upTo
}
