package processor

import (
	"context"
	"time"

	"github.com/imaflow/imaflow/ingest/internal/fetch"
	"github.com/imaflow/imaflow/ingest/internal/progress"
	"github.com/imaflow/imaflow/verify"
)

// A host moves when partitions are added, or when its producers disagree on the partitioner. Its
// older messages may then be unread on another partition, of this or another processor. So a message
// that may have such predecessors is held until the group has stored what is older on all other
// partitions, and the host's checkpoint is then loaded again. Only that host waits: the partition
// goes on, but its commit stays before the message.
const (
	// maxHostHeld is what one host may have held before it stops waiting.
	maxHostHeld = 4 << 20
	// A partition is not read on while it holds more than its share of heldBytes.
	heldBytes    = 128 << 20
	heldOverhead = 160

	// backlogAge is the age from which an unknown host's message may be overtaking its first ones.
	backlogAge = 5 * time.Second
	// settleTime is how long to allow for a message that is being released elsewhere to be stored.
	settleTime = 3 * time.Second
)

// hold is one host's waiting messages on one partition.
type hold struct {
	records []heldRecord
	size    int
	// bootID and firstRecord are the first message's, if it is usable.
	bootID      string
	firstRecord uint64
	// cleared is when the other partitions were first seen to be read as far as the first message,
	// or when the host last advanced after that.
	cleared time.Time
	version uint64
}

type heldRecord struct {
	fetch.Record
	since time.Time
}

func (w *worker) holdBudget() int { return max(heldBytes/len(w.assigned), 2*maxHostHeld) }

func mustWait(m *message, batch *verify.Batch) bool {
	if m.cleared {
		return false
	}
	status := m.host.state.Status()
	switch {
	case status.Version == 0 && time.Since(batch.Time) > backlogAge:
		return true
	case status.Version != 0 && status.Position.Partition != m.partition.id:
		return true
	default:
		return batch.Unusable == nil && m.host.state.OpensGap(batch.BootID, batch.FirstRecord)
	}
}

// hold keeps a copy of a message. The batch is needed only for a host's first.
func (w *worker) hold(m *message, batch *verify.Batch) {
	p := m.partition
	h := p.held[m.host.id]
	if h == nil {
		h = new(hold)
		if batch.Unusable == nil {
			h.bootID, h.firstRecord = batch.BootID, batch.FirstRecord
		}
		p.held[m.host.id] = h
	}
	h.records = append(h.records, heldRecord{m.Clone(), time.Now()})
	h.size += m.Size() + heldOverhead
	p.heldBytes += m.Size() + heldOverhead
	w.metrics.held.Inc()
	if h.size > maxHostHeld {
		w.nextReview = time.Time{}
	}
}

func (w *worker) holding() bool {
	for _, p := range w.partitions {
		if len(p.held) > 0 {
			return true
		}
	}
	return false
}

// releaseHolds handles the held messages whose wait is over.
func (w *worker) releaseHolds(ctx context.Context) error {
	if !w.holding() {
		return nil
	}
	notify(w.surveyWanted)
	survey := w.survey.Load()
	if survey == w.lastSurvey && time.Now().Before(w.nextReview) {
		return nil
	}
	w.lastSurvey, w.nextReview = survey, time.Now().Add(time.Second)
	for _, p := range w.partitions {
		if len(p.held) == 0 {
			continue
		}
		r := review{now: time.Now(), timeout: w.HandoverTimeout}
		if survey != nil {
			r.taken, r.others = survey.Taken, survey.Beside(p.id)
		}
		if err := w.releasePartition(ctx, p, r); err != nil {
			return err
		}
	}
	return nil
}

func (w *worker) releasePartition(ctx context.Context, p *partition, r review) error {
	var due []*resident
	for id, h := range p.held {
		if r.givesUp(h) || r.othersRead(&h.records[0]) {
			if due = append(due, w.hosts.get(id)); len(due) == hostsPerQuery {
				w.nextReview = time.Time{}
				break
			}
		}
	}
	if err := w.load(ctx, due); err != nil {
		return err
	}
	var released []message
	for _, host := range due {
		h := p.held[host.id]
		givenUp := r.givesUp(h)
		if !givenUp && !r.settled(h, host.state) {
			continue
		}
		if givenUp {
			w.sampled.Warn("a host cannot wait any longer for the other partitions, and may show a gap", "host", host.id, "partition", p.id)
		}
		for i := range h.records {
			record := &h.records[i]
			cleared := i == 0 || givenUp || r.othersRead(record) && r.others.Held > record.Time
			released = append(released, message{Record: record.Record, partition: p, cleared: cleared})
		}
		delete(p.held, host.id)
		p.heldBytes -= h.size
	}
	w.metrics.held.Sub(float64(len(released)))
	err := w.handle(ctx, released)
	if err != nil {
		// The messages are neither held nor applied, so the partition's mark must not move again.
		p.read = -1
	}
	return err
}

// review judges one partition's holds against one survey.
type review struct {
	now, taken time.Time
	timeout    time.Duration
	others     progress.Horizon
}

func (r review) givesUp(h *hold) bool {
	return h.size > maxHostHeld || r.now.Sub(h.records[0].since) > r.timeout
}

// othersRead reports whether the other partitions have been read past a message's time. Messages
// of the very same time are waited for only briefly, because they may be waiting for this one.
func (r review) othersRead(record *heldRecord) bool {
	return r.taken.After(record.since) &&
		(r.others.Read > record.Time || r.others.Read == record.Time && r.now.Sub(record.since) > settleTime)
}

// settled reports whether a message can go ahead although other partitions hold older ones, which
// are this host's if it moved twice. Waiting for them all would release a fleet one host at a time.
func (r review) settled(h *hold, host *verify.Host) bool {
	status, at := host.Status(), h.records[0].Time
	if h.cleared.IsZero() || status.Version != h.version || r.others.Waiting < at {
		h.cleared, h.version = r.now, status.Version
	}
	newBoot := status.Version != 0 && h.bootID != status.BootID && h.bootID != status.PendingBootID
	follows := h.bootID == "" || !newBoot && !host.OpensGap(h.bootID, h.firstRecord)
	return follows || r.others.Held > at || r.now.Sub(h.cleared) > settleTime
}
