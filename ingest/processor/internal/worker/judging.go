package worker

import (
	"context"
	"iter"
	"slices"
	"time"

	"github.com/imaflow/imaflow/ingest/processor/internal/announce"
	"github.com/imaflow/imaflow/ingest/processor/internal/health"
	"github.com/imaflow/imaflow/ingest/processor/internal/resident"
	"github.com/imaflow/imaflow/ingest/processor/internal/standing"
	"github.com/imaflow/imaflow/ingest/processor/internal/suspect"
	"github.com/imaflow/imaflow/ingest/processor/internal/sweep"
	"github.com/imaflow/imaflow/sink"
	"github.com/imaflow/imaflow/verify"
)

// tasksPerPass keeps the judging of a whole fleet from holding up messages.
const tasksPerPass = 1024

// terms are the policy and the standings that a worker judges by.
type terms struct {
	policy *verify.Policy
	book   *standing.Book
	// edition counts their changes from 1.
	edition uint64
}

// takeTerms starts to use the present policy and standings.
func (w *worker) takeTerms(ctx context.Context) error {
	policy, book := w.Policy.Load(), w.Standings.Load()
	if policy == w.terms.policy && book == w.terms.book {
		return nil
	}
	w.terms = terms{policy, book, w.terms.edition + 1}
	w.round.UsePolicy(policy)
	// A sweep finds the rest in the store.
	for host := range w.hosts.All() {
		if host.Stale || w.Sweeps != nil && host.ChangedIn <= w.flusher.Stored() {
			continue
		}
		w.tend(host, func(now time.Time) { w.prepare(host, now) })
		if err := w.makeRoom(ctx); err != nil {
			return err
		}
	}
	return nil
}

// prepare must come before the engine is shown a host. It judges the host again if the terms have changed.
func (w *worker) prepare(host *resident.Host, now time.Time) {
	engine := w.round.Engine
	if host.Edition != w.terms.edition {
		loaded := host.Edition == 0
		w.setStanding(host, host.State.Status().Position.Partition)
		if loaded && !engine.Outdated(host.State, now) && host.State.Status().Version != 0 {
			verdict := host.State.Verdict()
			host.Stored = sink.RecallVerdict(&verdict)
		}
	}
	if engine.Outdated(host.State, now) && host.State.Status().Version != 0 {
		w.review(host, now)
	}
}

func (w *worker) setStanding(host *resident.Host, partition int32) {
	s := w.terms.book.Of(host.ID)
	s.Partition = partition
	host.State.SetStanding(s)
	host.Edition = w.terms.edition
}

func (w *worker) review(host *resident.Host, now time.Time) {
	w.round.Engine.Review(host.State, now, w.flusher.Out)
	w.flusher.Out.Hurry = true
	w.changed(host)
}

// tend calls use for a host of this worker's that has sent nothing, with the time up to which its messages have been read.
func (w *worker) tend(host *resident.Host, use func(now time.Time)) {
	p := w.inbox.partition(host.State.Status().Position.Partition)
	if p == nil || host.Damaged != nil || w.suspects.Quarantined(host.ID) {
		return
	}
	w.suspects.Focus = suspect.Focus{Host: host}
	use(p.readUpTo())
	w.suspects.Focus = suspect.Focus{}
}

// adopt gives the upcoming hosts that the first release has left the findings of their stored anomalies.
func (w *worker) adopt(ctx context.Context, upcoming iter.Seq[*resident.Host]) error {
	store, ok := w.To.Store.(sink.VerdictStore)
	if !ok {
		return nil
	}
	var (
		hosts []*resident.Host
		ids   []string
		past  map[string][]verify.Anomaly
	)
	for host := range upcoming {
		if !host.Stale && host.State.CarriedOver() && !w.suspects.Quarantined(host.ID) {
			hosts, ids = append(hosts, host), append(ids, host.ID)
		}
	}
	if len(hosts) == 0 {
		return nil
	}
	if err := w.loader.Task.Retry(ctx, health.StoreTimeout, func(ctx context.Context) (err error) {
		past, err = store.PastAnomalies(ctx, ids)
		return err
	}); err != nil {
		return err
	}
	for _, host := range hosts {
		status := host.State.Status()
		w.suspects.Focus = suspect.Focus{Host: host}
		w.setStanding(host, status.Position.Partition)
		w.round.Engine.Adopt(host.State, past[host.ID], status.LastSeen, w.flusher.Out)
		w.changed(host)
	}
	w.suspects.Focus = suspect.Focus{}
	return nil
}

// restate has a host's verdict stored and published with the next flush, changed or not.
func (w *worker) restate(host *resident.Host) {
	host.Stored.Rewrite()
	host.Published = announce.Memo{}
	w.changed(host)
}

// doTasks does some of what the last sweep asked for, and reports whether more is left.
func (w *worker) doTasks(ctx context.Context) (bool, error) {
	if w.Sweeps == nil || slices.ContainsFunc(w.inbox.partitions, func(p *partition) bool { return p.Read < 0 }) {
		return false, nil
	}
	if tasks, fresh := w.Sweeps.Take(); fresh {
		w.tasks = tasks
	}
	if len(w.tasks) == 0 {
		return false, nil
	}
	// The sweep may have seen newer terms than this pass began with.
	if err := w.takeTerms(ctx); err != nil {
		return false, err
	}
	tasks := w.tasks[:min(len(w.tasks), tasksPerPass)]
	w.tasks = w.tasks[len(tasks):]
	ids := make([]string, len(tasks))
	for i := range tasks {
		ids[i] = tasks[i].Host
	}
	err := w.visit(ctx, ids, func(host *resident.Host) {
		w.doTask(host, &tasks[0])
		tasks = tasks[1:]
	})
	return len(w.tasks) > 0, err
}

func (w *worker) doTask(host *resident.Host, task *sweep.Task) {
	if host.State.Status().LastSeen.IsZero() {
		w.setStanding(host, task.Partition)
	}
	w.tend(host, func(now time.Time) {
		w.prepare(host, now)
		if host.State.Status().Version <= task.Beyond {
			w.review(host, now)
		}
		if task.Restate {
			w.flusher.Out.Hurry = true
		}
		// A new verdict must be written even where it was the same before the terms changed and changed back.
		if task.Restate || task.Beyond != 0 {
			w.restate(host)
		}
	})
}

// renew publishes the verdicts that no message has brought to the topic in time.
func (w *worker) renew(ctx context.Context) error {
	if w.flusher.Replaying = w.flusher.Replaying && w.inbox.behind(w.started); w.flusher.Replaying {
		return nil
	}
	var ids []string
	for now := time.Now(); len(ids) < tasksPerPass; {
		id, found := w.flusher.Renewals.Next(now)
		if !found {
			break
		}
		if host := w.hosts.Peek(id); host == nil || host.Stale || host.Owed && !now.Before(host.Published.Latest()) {
			ids = append(ids, id)
		}
	}
	if len(ids) == 0 {
		return nil
	}
	return w.visit(ctx, ids, func(host *resident.Host) {
		host.Owed = false
		w.tend(host, func(now time.Time) {
			w.prepare(host, now)
			w.flusher.Out.Hurry = true
			w.changed(host)
		})
	})
}
