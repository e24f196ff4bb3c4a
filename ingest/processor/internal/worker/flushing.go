package worker

import (
	"context"
	"slices"
	"time"

	"github.com/imaflow/imaflow/ingest/internal/progress"
	"github.com/imaflow/imaflow/ingest/processor/internal/resident"
)

// shareInterval is how often the group is told what has been looked at. A reboot on another partition waits for that.
const shareInterval = 150 * time.Millisecond

// changed must be called when a host's state has changed.
func (w *worker) changed(host *resident.Host) {
	w.hosts.Measure(host)
	w.flusher.Changed(host)
}

// makeRoom keeps the output and the hosts within bounds in the middle of a pass. It commits nothing.
func (w *worker) makeRoom(ctx context.Context) error {
	if !w.hosts.Overfull() {
		if w.flusher.Full() {
			return w.seal(ctx)
		}
		return nil
	}
	w.verifyRound()
	// The second seal waits until what the first handed over is stored.
	for seals := 0; !w.hosts.Shed(w.flusher.Stored()) && seals < 2; seals++ {
		if err := w.seal(ctx); err != nil {
			return err
		}
	}
	return nil
}

// flushIfDue is called between passes.
func (w *worker) flushIfDue(ctx context.Context) error {
	idle := w.flusher.Idle()
	crowded := !w.hosts.Evict(w.flusher.Stored())
	wait := w.rhythm.wait(w.hosts.Len(), time.Since(w.heardAt), w.flusher.Urgent() || w.inbox.pressing())
	if crowded || time.Since(w.markedAt) >= wait {
		w.takeMarks()
	}
	if crowded || idle && w.flushDue {
		return w.seal(ctx)
	}
	w.shareSights()
	return nil
}

func (w *worker) shareSights() {
	unshared := func(p *partition) bool { return p.Read > max(p.shared, p.marked.Read) }
	if time.Since(w.sharedAt) < shareInterval || !slices.ContainsFunc(w.inbox.partitions, unshared) {
		return
	}
	sights := make(map[int32]progress.Sight, len(w.inbox.partitions))
	for _, p := range w.inbox.partitions {
		if unshared(p) {
			sights[p.ID] = p.holds.Sight(p.Read, p.ReadTime)
		}
	}
	if !w.flusher.Share(sights) {
		return
	}
	w.sharedAt = time.Now()
	for _, p := range w.inbox.partitions {
		p.shared = p.Read
	}
}

// takeMarks lets the output commit what has been handled so far, and makes it due unless it is empty.
func (w *worker) takeMarks() {
	for _, p := range w.inbox.partitions {
		mark := p.holds.Mark(p.Read, p.ReadTime)
		if mark.Epoch = p.Epoch; p.Read >= 0 && mark != p.marked {
			w.flusher.Out.Mark(p.ID, mark)
			p.marked = mark
		}
	}
	if !w.flusher.Empty() {
		w.flushDue, w.markedAt = true, time.Now()
	}
}

func (w *worker) seal(ctx context.Context) error {
	w.flushDue = false
	return w.flusher.Seal(ctx)
}
