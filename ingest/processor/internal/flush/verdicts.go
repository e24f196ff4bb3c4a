package flush

import (
	"context"
	"time"

	"github.com/imaflow/imaflow/ingest/processor/internal/announce"
	"github.com/imaflow/imaflow/ingest/processor/internal/resident"
	"github.com/imaflow/imaflow/sink"
	"github.com/imaflow/imaflow/verify"
)

// Finding implements verify.FindingObserver.
func (o *Output) Finding(f *verify.Finding) {
	o.Hurry = o.Hurry || f.State == verify.FindingOpen && f.Severity.AtLeast(verify.High)
	if buffer, ok := o.Buffer.(verify.FindingObserver); ok {
		buffer.Finding(f)
	}
}

// checkpoint adds a host's checkpoint and its verdict to the output.
func (f *Flusher) checkpoint(host *resident.Host, now time.Time) {
	verdict := &f.verdict
	*verdict = host.State.Verdict()
	if buffer, ok := f.Out.Buffer.(sink.RenewalBuffer); ok {
		buffer.Save(host.State, verdict, &host.Stored, &host.Saved)
	} else {
		f.Out.Checkpoint(host.State)
	}
	if f.config.To.Verdicts.On() {
		f.announce(host, verdict, now)
	}
}

// announce publishes a verdict, or has it published in time.
func (f *Flusher) announce(host *resident.Host, v *verify.Verdict, now time.Time) {
	shown := v.At(now)
	trusted := shown.Verdict == verify.Trusted
	switch {
	case trusted && f.Replaying:
		host.Published = announce.Memo{}
		f.owe(host, now)
	case !host.Published.Due(v, now):
		if latest, behind := host.Published.Behind(v); behind {
			f.owe(host, latest)
		}
	case trusted:
		f.Out.trusted.Verdict(&shown, host.State.Status().Version)
		host.Owed = false
	default:
		f.Out.doubted.Verdict(&shown, host.State.Status().Version)
		host.Owed = false
	}
}

func (f *Flusher) owe(host *resident.Host, due time.Time) {
	if !host.Owed {
		host.Owed = true
		f.Renewals.Add(host.ID, due)
	}
}

// publish returns the step that flushes some verdicts. If the topic is denied, the flush goes on without them.
func publish(to *Destinations, verdicts *sink.VerdictTopic, first func(context.Context) error) func(context.Context) error {
	return func(ctx context.Context) error {
		if verdicts.Size() == 0 || !to.Verdicts.On() {
			verdicts.Discard()
			return nil
		}
		if first != nil {
			if err := first(ctx); err != nil {
				return err
			}
		}
		err := verdicts.Flush(ctx)
		if announce.Denied(err) {
			to.Verdicts.TurnOff(err)
			verdicts.Discard()
			return nil
		}
		return err
	}
}
