package worker

import (
	"context"
	"slices"

	"github.com/imaflow/imaflow/ingest/internal/fetch"
	"github.com/imaflow/imaflow/ingest/processor/internal/resident"
	"github.com/imaflow/imaflow/ingest/processor/internal/suspect"
)

// visit calls use for each host, once it has the stored state or a newer one.
// It is the way to act on hosts that have sent nothing.
func (w *worker) visit(ctx context.Context, ids []string, use func(*resident.Host)) error {
	hosts := make([]*resident.Host, len(ids))
	for i, id := range ids {
		hosts[i] = w.hosts.Get(id)
		hosts[i].Stale = true
	}
	for i, host := range hosts {
		if host.Stale {
			if err := w.loader.Load(ctx, slices.Values(hosts[i:])); err != nil {
				return err
			}
		}
		if host.State.CarriedOver() {
			if err := w.adopt(ctx, slices.Values(hosts[i:])); err != nil {
				return err
			}
		}
		use(host)
		if err := w.makeRoom(ctx); err != nil {
			return err
		}
	}
	return nil
}

// judgeOverdue lets the engine judge the hosts whose deadline has passed.
func (w *worker) judgeOverdue(ctx context.Context) error {
	overdue, err := w.deadlines.Check(ctx)
	if err != nil || len(overdue.Hosts) == 0 {
		return err
	}
	ids := slices.DeleteFunc(overdue.Hosts, func(id string) bool { return w.inbox.holds(id) || w.suspects.Quarantined(id) })
	return w.visit(ctx, ids, func(host *resident.Host) {
		w.suspects.Focus = suspect.Focus{Host: host}
		if host.Damaged == nil && overdue.Covers(host.State) {
			if w.prepare(host, overdue.UpTo.UTC()); w.round.Engine.Tick(host.State, overdue.UpTo.UTC(), w.flusher.Out) {
				w.changed(host)
			}
		}
		w.suspects.Focus = suspect.Focus{}
	})
}

// releaseHolds handles the held messages whose wait is over.
func (w *worker) releaseHolds(ctx context.Context) error {
	if !w.inbox.holding() || !w.reviews.Due() {
		return nil
	}
	for _, p := range w.inbox.partitions {
		if p.holds.Empty() {
			continue
		}
		if err := w.release(ctx, p); err != nil {
			// The messages are neither held nor applied, so the partition's mark must not move again.
			p.Read = -1
			return err
		}
	}
	return nil
}

func (w *worker) release(ctx context.Context, p *partition) error {
	review := w.reviews.Review(p.ID)
	var released []message
	keep := func(record fetch.Record, cleared bool) { released = append(released, p.message(record, cleared)) }
	p.holds.Clear(review, keep)
	due := p.holds.Due(review, resident.HostsPerLoad)
	if len(due) == resident.HostsPerLoad {
		w.reviews.Hasten()
	}
	if err := w.visit(ctx, due, func(host *resident.Host) {
		if missing := p.holds.Release(review, host.ID, host.State.Status(), keep); missing {
			w.Sampled.Warn("a host has stopped waiting for older messages on other partitions", "host", host.ID, "partition", p.ID)
		}
	}); err != nil {
		return err
	}
	return w.handle(ctx, released)
}
