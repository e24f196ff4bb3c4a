// Package flush writes a worker's results and then commits its offsets, while the worker goes on.
package flush

import (
	"context"
	"maps"
	"time"

	"github.com/imaflow/imaflow/ingest/internal/progress"
	"github.com/imaflow/imaflow/ingest/processor/internal/announce"
	"github.com/imaflow/imaflow/ingest/processor/internal/health"
	"github.com/imaflow/imaflow/ingest/processor/internal/metrics"
	"github.com/imaflow/imaflow/ingest/processor/internal/pace"
	"github.com/imaflow/imaflow/ingest/processor/internal/resident"
	"github.com/imaflow/imaflow/ingest/processor/internal/suspect"
	"github.com/imaflow/imaflow/verify"
)

const (
	// An output is full when it holds fullBytes, or stands for fullHostBytes of changed hosts.
	// A worker with a full output waits for the previous flush, which keeps memory flat in an outage.
	fullBytes     = 16 << 20
	fullHostBytes = 32 << 20
)

// CommitFunc commits the progress of some partitions.
type CommitFunc func(context.Context, map[int32]progress.Mark) error

// Config sets up a Flusher.
type Config struct {
	To      *Destinations
	Commit  CommitFunc
	Health  *health.Monitor
	Metrics *metrics.Set
	// Suspects is told whose checkpoint is being taken.
	Suspects *suspect.List
	// Done is raised after each flush.
	Done pace.Signal
}

// Flusher has two outputs: the worker fills one while Run writes the other.
// Its other methods are for the worker's goroutine.
type Flusher struct {
	// Out is the output being filled. Seal replaces it.
	Out *Output
	// Replaying keeps "trusted" from the topic while messages are read that another worker may have published news of.
	Replaying bool
	// Renewals are the hosts whose published verdict is behind. The worker calls Changed for them in time.
	Renewals announce.Renewals

	config          Config
	outputs         [2]*Output
	sealed, written chan *Output
	sights          chan map[int32]progress.Sight
	stored          uint64
	dirty           []*resident.Host
	dirtyBytes      int64
	// verdict is here so that it is not allocated for each host.
	verdict verify.Verdict
	// committed belongs to Run while that runs.
	committed map[int32]progress.Mark
}

// New returns a flusher with empty outputs.
func New(config Config) *Flusher {
	f := &Flusher{
		Replaying: true, config: config, outputs: [2]*Output{newOutput(config.To, 0), newOutput(config.To, 1)},
		sealed: make(chan *Output, 1), written: make(chan *Output, 1), committed: make(map[int32]progress.Mark),
		sights: make(chan map[int32]progress.Sight, 1),
	}
	f.written <- f.outputs[0]
	f.Out = f.outputs[1]
	return f
}

// Close drops what was not written, and returns the last mark committed for each partition.
// Run must have returned.
func (f *Flusher) Close() map[int32]progress.Mark {
	for _, o := range f.outputs {
		o.close()
	}
	return f.committed
}

// Changed notes that a host needs a new checkpoint.
func (f *Flusher) Changed(host *resident.Host) {
	if host.ChangedIn != f.Out.number {
		host.ChangedIn = f.Out.number
		f.dirty = append(f.dirty, host)
		// One large host must not fill the output, or each of its messages would cost a checkpoint.
		f.dirtyBytes += min(host.Size(), fullHostBytes/2)
	}
}

// Empty reports whether there is nothing to flush.
func (f *Flusher) Empty() bool { return len(f.Out.marks)+len(f.dirty)+f.Out.Rejected.Size() == 0 }

// Full reports whether the output must be sealed before more is added.
func (f *Flusher) Full() bool { return f.Out.size() >= fullBytes || f.dirtyBytes >= fullHostBytes }

// Urgent reports whether the output holds something that people or services are waiting for.
func (f *Flusher) Urgent() bool { return len(f.Out.raised) > 0 || f.Out.Hurry }

// Idle reports whether the previous flush is over, so that Seal would not wait.
func (f *Flusher) Idle() bool {
	idle := len(f.written) > 0
	if idle {
		f.stored = f.Out.number - 1
	}
	return idle
}

// Stored returns the number of the last flush that Idle or Seal has found to be written.
func (f *Flusher) Stored() uint64 { return f.stored }

// Seal waits for the previous flush, takes the changed hosts' checkpoints and hands the output to Run.
func (f *Flusher) Seal(ctx context.Context) error {
	var next *Output
	select {
	case <-ctx.Done():
		return context.Cause(ctx)
	case next = <-f.written:
	}
	now := time.Now()
	for _, host := range f.dirty {
		f.config.Suspects.Focus = suspect.Focus{Host: host}
		f.checkpoint(host, now)
		host.State.Compact()
	}
	f.config.Suspects.Focus = suspect.Focus{}
	clear(f.dirty)
	f.dirty, f.dirtyBytes = f.dirty[:0], 0
	f.stored, next.number = next.number, f.Out.number+1
	f.sealed <- f.Out
	f.Out = next
	return nil
}

// Drain seals the output and waits until it is written. Nothing can be sealed after it.
func (f *Flusher) Drain(ctx context.Context) error {
	if err := f.Seal(ctx); err != nil {
		return err
	}
	select {
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-f.written:
		return nil
	}
}

// Run writes the sealed outputs. It returns only with an error.
func (f *Flusher) Run(ctx context.Context) error {
	for {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case sights := <-f.sights:
			if err := f.commitSights(ctx, sights); err != nil {
				return err
			}
		case o := <-f.sealed:
			if err := f.write(ctx, o); err != nil {
				return err
			}
			f.written <- o
			f.config.Done.Raise()
		}
	}
}

func (f *Flusher) write(ctx context.Context, o *Output) error {
	c := &f.config
	for _, step := range o.steps(c.To, c.Commit) {
		start, flushing := time.Now(), c.Health.Task(step.name)
		err := flushing.Retry(ctx, 2*health.StoreTimeout, step.do)
		flushing.End()
		if err != nil {
			return err
		}
		c.Metrics.FlushTime.WithLabelValues(metrics.Label(step.name)).Observe(time.Since(start).Seconds())
	}
	for _, a := range o.raised {
		c.Metrics.Anomalies.WithLabelValues(a.kind, string(a.severity)).Inc()
	}
	maps.Copy(f.committed, o.marks)
	clear(o.marks)
	o.raised, o.Hurry = o.raised[:0], false
	return nil
}
