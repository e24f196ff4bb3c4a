package processor

import (
	"context"
	"maps"
	"time"

	"github.com/imaflow/imaflow/ingest"
	"github.com/imaflow/imaflow/ingest/internal/progress"
	"github.com/imaflow/imaflow/sink"
	"github.com/imaflow/imaflow/verify"
)

const (
	// An output is flushed when it holds flushBytes, or stands for flushHostBytes of changed hosts.
	// A worker with a full output waits for the previous flush, which keeps memory flat in an outage.
	flushBytes     = 16 << 20
	flushHostBytes = 32 << 20
	// urgentInterval replaces the flush interval when an alert or a handover is waiting.
	urgentInterval = 100 * time.Millisecond
)

// output is all that one flush writes. It is the engine's observer.
type output struct {
	sink.Buffer
	alerts   *sink.AnomalyTopic
	raised   []raised
	rejected rejections
	resends  []resend
	marks    map[int32]progress.Mark
	number   uint64
}

type raised struct {
	kind     string
	severity verify.Severity
}

type resend struct{ host, bootID string }

func (o *output) Anomaly(a *verify.Anomaly) {
	o.Buffer.Anomaly(a)
	o.alerts.Anomaly(a)
	o.raised = append(o.raised, raised{a.Kind, a.Severity})
}

func (o *output) Resend(host, bootID string) { o.resends = append(o.resends, resend{host, bootID}) }

// flushState is a worker's two outputs: it fills one while its flusher writes the other.
type flushState struct {
	outputs [2]*output
	out     *output
	sealed  chan *output
	written chan *output
	// stored is the number of the last output known to be written.
	stored uint64

	dirty      []*resident
	dirtyBytes int64
	// markedAt is when marks were last taken. The output is then due, as soon as the flusher is idle.
	markedAt time.Time
	due      bool
	// committed belongs to the flusher while that runs.
	committed map[int32]progress.Mark
}

func newFlushState(p *processor) flushState {
	f := flushState{sealed: make(chan *output, 1), written: make(chan *output, 1), committed: make(map[int32]progress.Mark)}
	for i := range f.outputs {
		f.outputs[i] = &output{
			Buffer: p.Store.NewBuffer(), marks: make(map[int32]progress.Mark), number: uint64(i),
			alerts: sink.NewAnomalyTopic(p.Cluster.Brokers, p.kafka.Transport, ingest.TopicAnomalies),
		}
	}
	f.written <- f.outputs[0]
	f.out = f.outputs[1]
	return f
}

func (f *flushState) closeOutputs() {
	for _, o := range f.outputs {
		_, _ = o.Close(), o.alerts.Close() // What they still hold is not committed.
	}
}

// changed notes that a host needs a new checkpoint.
func (w *worker) changed(host *resident) {
	w.hosts.measure(host)
	if host.changedIn != w.out.number {
		host.changedIn = w.out.number
		w.dirty = append(w.dirty, host)
		// One large host must not fill the output, or each of its messages would cost a checkpoint.
		w.dirtyBytes += min(host.size, flushHostBytes/2)
	}
}

// flushIfFull may be called in the middle of a pass, so it commits nothing.
func (w *worker) flushIfFull(ctx context.Context) error {
	if w.out.Size()+w.out.alerts.Size()+w.out.rejected.size < flushBytes && w.dirtyBytes < flushHostBytes {
		return nil
	}
	return w.seal(ctx)
}

// flushIfDue is called between passes.
func (w *worker) flushIfDue(ctx context.Context) error {
	idle := len(w.written) > 0
	if idle {
		w.stored = w.out.number - 1
	}
	crowded := !w.hosts.evict(w.stored)
	interval := w.FlushInterval
	if len(w.out.raised) > 0 || w.holding() {
		interval = min(interval, urgentInterval)
	}
	if crowded || time.Since(w.markedAt) >= interval {
		w.takeMarks()
	}
	if crowded || idle && w.due {
		return w.seal(ctx)
	}
	return nil
}

// takeMarks lets the output commit what has been handled so far, and makes it due unless it is empty.
func (w *worker) takeMarks() {
	for _, p := range w.partitions {
		if mark := p.mark(); p.read >= 0 && mark != p.marked {
			w.out.marks[p.id], p.marked = mark, mark
		}
	}
	if len(w.out.marks)+len(w.dirty)+len(w.out.rejected.messages) > 0 {
		w.due, w.markedAt = true, time.Now()
	}
}

// seal waits for the previous flush, then hands the output to the flusher.
func (w *worker) seal(ctx context.Context) error {
	var next *output
	select {
	case <-ctx.Done():
		return context.Cause(ctx)
	case next = <-w.written:
	}
	for _, host := range w.dirty {
		w.focus = focus{host: host}
		w.out.Checkpoint(host.state)
	}
	w.focus = focus{}
	clear(w.dirty)
	w.dirty, w.dirtyBytes, w.due = w.dirty[:0], 0, false
	w.stored, next.number = next.number, w.out.number+1
	w.sealed <- w.out
	w.out = next
	return nil
}

// drain stores and commits everything that has been handled.
func (w *worker) drain(ctx context.Context) error {
	w.takeMarks()
	if err := w.seal(ctx); err != nil {
		return err
	}
	select {
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-w.written:
		return nil
	}
}

// flushOutputs is the flusher. It returns only with an error.
func (w *worker) flushOutputs(ctx context.Context) error {
	for {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case o := <-w.sealed:
			if err := w.flush(ctx, o); err != nil {
				return err
			}
			w.written <- o
			notify(w.wake)
		}
	}
}

// flush keeps the order that makes a crash harmless: whatever a checkpoint or an offset says is
// done has been written before it.
func (w *worker) flush(ctx context.Context, o *output) error {
	for _, step := range []struct {
		name string
		do   func(context.Context) error
	}{
		{"store rows", o.FlushRows},
		{"publish anomalies", o.alerts.Flush},
		{"publish rejected messages", func(ctx context.Context) error { return o.rejected.publish(ctx, w.processor) }},
		{"store checkpoints", func(ctx context.Context) error {
			for _, r := range o.resends {
				w.publisher.Resend(r.host, r.bootID)
			}
			o.resends = nil
			return o.FlushCheckpoints(ctx)
		}},
		{"commit offsets", func(ctx context.Context) error { return w.commit(ctx, o.marks) }},
	} {
		start, flushing := time.Now(), w.health.task(step.name)
		err := flushing.retry(ctx, 2*storeTimeout, step.do)
		flushing.end()
		if err != nil {
			return err
		}
		w.metrics.flushTime.WithLabelValues(label(step.name)).Observe(time.Since(start).Seconds())
	}
	for _, a := range o.raised {
		w.metrics.anomalies.WithLabelValues(a.kind, string(a.severity)).Inc()
	}
	maps.Copy(w.committed, o.marks)
	clear(o.marks)
	o.raised = o.raised[:0]
	return nil
}
