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

	precautionTime = 30 * time.Second
	// tieTime is how long to wait for messages of the very same time, which may be waiting in turn.
	tieTime = 3 * time.Second
)

// hold is one host's waiting messages on one partition.
type hold struct {
	records []heldRecord
	size    int
	// bootID and firstRecord are the first message's.
	bootID      string
	firstRecord uint64
	patience    time.Duration
	// apart means that the first message does not continue what the host had when the other
	// partitions had been read as far.
	apart bool
}

type heldRecord struct {
	fetch.Record
	since time.Time
}

func (w *worker) holdBudget() int { return max(heldBytes/len(w.assigned), 2*maxHostHeld) }

// patience returns how long a message may wait for the other partitions, or zero if it need not.
func (w *worker) patience(m *message, batch *verify.Batch) time.Duration {
	if m.cleared {
		return 0
	}
	status, usable := m.host.state.Status(), batch.Unusable == nil
	known := status.Version != 0
	switch {
	case known && status.Position.Partition != m.partition.id,
		usable && m.host.state.OpensGap(batch.BootID, batch.FirstRecord):
		return w.HandoverTimeout
	case known && usable && (batch.FirstRecord == 1 || status.Status == verify.Broken || repeats(status, batch)):
		// It would show no gap if the host had moved away meanwhile. That is rare, and reboots are not.
		return min(w.HandoverTimeout, precautionTime)
	default:
		return 0
	}
}

// repeats reports whether a message goes back in the host's attested boot, or is of an earlier one.
func repeats(status verify.HostStatus, batch *verify.Batch) bool {
	if batch.BootID == status.BootID {
		return batch.FirstRecord <= status.Records
	}
	return batch.BootID != status.PendingBootID
}

// continues reports whether nothing of the host's can come before a message. A broken log, which
// silence may hide, can have been sent again in between.
func continues(status verify.HostStatus, bootID string, firstRecord uint64) bool {
	return bootID == status.BootID && firstRecord == status.Records+1 && status.Status != verify.Broken && status.Status != verify.Silent
}

// hold adds a copy of a message to its host's hold.
func (w *worker) hold(m *message) {
	p := m.partition
	h := p.held[m.host.id]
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
		r := &review{now: time.Now()}
		if survey != nil {
			r.taken, r.others = survey.Taken, survey.Beside(p.id)
		}
		if err := w.releasePartition(ctx, p, r); err != nil {
			return err
		}
	}
	return nil
}

func (w *worker) releasePartition(ctx context.Context, p *partition, r *review) error {
	var due []*resident
	for id, h := range p.held {
		if first := &h.records[0]; r.givesUp(h) || r.othersRead(first) && (!h.apart || r.othersStored(id, first)) {
			if due = append(due, w.hosts.get(id)); len(due) == hostsPerQuery {
				w.nextReview = time.Time{}
				break
			}
		}
	}
	var released []message
	err := w.visit(ctx, due, func(host *resident) {
		h := p.held[host.id]
		givenUp := r.givesUp(h)
		// What other partitions hold back is rarely this host's, and cannot be if nothing is missing.
		h.apart = !continues(host.state.Status(), h.bootID, h.firstRecord)
		if !givenUp && h.apart && !r.othersStored(host.id, &h.records[0]) {
			return
		}
		if givenUp {
			w.sampled.Warn("a host has stopped waiting for older messages on other partitions", "host", host.id, "partition", p.id)
		}
		for i := range h.records {
			record := &h.records[i]
			cleared := i == 0 || givenUp || r.othersRead(record) && r.othersStored(host.id, record)
			released = append(released, message{Record: record.Record, partition: p, cleared: cleared})
		}
		delete(p.held, host.id)
		p.heldBytes -= h.size
	})
	w.metrics.held.Sub(float64(len(released)))
	if err == nil {
		err = w.handle(ctx, released)
	}
	if err != nil {
		// The messages are neither held nor applied, so the partition's mark must not move again.
		p.read = -1
	}
	return err
}

// review judges one partition's holds against one survey.
type review struct {
	now, taken time.Time
	others     progress.Horizon
}

func (r *review) givesUp(h *hold) bool {
	return h.size > maxHostHeld || r.now.Sub(h.records[0].since) > h.patience
}

// othersRead reports whether every older message on the other partitions is stored or held.
func (r *review) othersRead(record *heldRecord) bool {
	return r.taken.After(record.since) && r.after(r.others.Read, record)
}

// othersStored reports whether none of those that are held can be the host's.
func (r *review) othersStored(host string, record *heldRecord) bool {
	return r.after(r.others.Held.Oldest(host), record)
}

func (r *review) after(time int64, record *heldRecord) bool {
	return time > record.Time || time == record.Time && r.now.Sub(record.since) > tieTime
}
