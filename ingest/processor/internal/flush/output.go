package flush

import (
	"context"

	"github.com/segmentio/kafka-go"

	"github.com/imaflow/imaflow/ingest"
	"github.com/imaflow/imaflow/ingest/internal/connect"
	"github.com/imaflow/imaflow/ingest/internal/fetch"
	"github.com/imaflow/imaflow/ingest/internal/progress"
	"github.com/imaflow/imaflow/ingest/processor/internal/announce"
	"github.com/imaflow/imaflow/ingest/processor/internal/rejected"
	"github.com/imaflow/imaflow/sink"
	"github.com/imaflow/imaflow/verify"
)

// Output is all that one flush writes. It is the engine's observer.
type Output struct {
	sink.Buffer
	Rejected rejected.Queue

	// Hurry means that it holds a verdict that readers are waiting for.
	Hurry bool

	// doubted holds the verdicts other than trusted.
	trusted, doubted *sink.VerdictTopic
	alerts           *sink.AnomalyTopic
	raised           []raised
	resends          []resend
	// firmwareLogs are the boots whose firmware log is wanted.
	firmwareLogs []resend
	wantOffer    func(host string)
	marks        map[int32]progress.Mark
	number       uint64
}

type raised struct {
	kind     string
	severity verify.Severity
}

type resend struct{ host, bootID string }

func newOutput(to *Destinations, number uint64) *Output {
	verdicts := func() *sink.VerdictTopic {
		return sink.NewVerdictTopic([]string{connect.AnyBroker}, to.Kafka.Transport, to.Topics.Verdicts)
	}
	return &Output{
		trusted: verdicts(), doubted: verdicts(),
		Buffer: to.Store.NewBuffer(), marks: make(map[int32]progress.Mark), number: number, wantOffer: to.WantOffer,
		alerts: sink.NewAnomalyTopic([]string{connect.AnyBroker}, to.Kafka.Transport, to.Topics.Anomalies),
	}
}

// Anomaly implements verify.Observer.
func (o *Output) Anomaly(a *verify.Anomaly) {
	o.Buffer.Anomaly(a)
	o.alerts.Anomaly(a)
	o.raised = append(o.raised, raised{a.Kind, a.Severity})
}

// FileFailure implements verify.FileObserver, for a store that takes such rows.
func (o *Output) FileFailure(f *verify.FileFailure) {
	if buffer, ok := o.Buffer.(verify.FileObserver); ok {
		buffer.FileFailure(f)
	}
}

// Boot implements verify.BootObserver likewise.
func (o *Output) Boot(b *verify.Boot) {
	if buffer, ok := o.Buffer.(verify.BootObserver); ok {
		buffer.Boot(b)
	}
}

// Resend implements verify.Observer.
func (o *Output) Resend(host, bootID string) { o.resends = append(o.resends, resend{host, bootID}) }

// WantFirmwareLog takes the engine's request for a boot's firmware log and command line.
func (o *Output) WantFirmwareLog(host, bootID string) {
	o.firmwareLogs = append(o.firmwareLogs, resend{host, bootID})
}

// Mark lets the flush commit a partition's progress.
func (o *Output) Mark(partition int32, mark progress.Mark) { o.marks[partition] = mark }

func (o *Output) size() int { return o.Size() + o.alerts.Size() + o.Rejected.Size() }

func (o *Output) close() {
	_, _, _, _ = o.Close(), o.alerts.Close(), o.trusted.Close(), o.doubted.Close() // What they still hold is not committed.
}

// Destinations are where outputs go.
type Destinations struct {
	Store sink.Store
	// Kafka must come from connect.Client.
	Kafka  *kafka.Client
	Topics ingest.Topics
	// Verdicts says whether their topic is in use, and Confirm fails once the partitions are another's.
	Verdicts *announce.Switch
	Confirm  func(context.Context) error
	// Resend asks a host for its log again, without waiting for Kafka.
	Resend func(host, bootID string)
	// WantFirmwareLog asks for its firmware log likewise.
	WantFirmwareLog func(host, bootID string)
	// WantOffer asks for its keys likewise.
	WantOffer func(host string)
}

// step is a part of a flush. It is repeated until it succeeds, so it must keep what it could not write.
type step struct {
	name string
	do   func(context.Context) error
}

// steps keeps the order that makes a crash harmless: whatever a checkpoint or an offset says is
// done has been written before it. Bad news goes first of all. That a host is trusted goes out only
// when it is stored, and only from a worker that still owns the host.
func (o *Output) steps(to *Destinations, commit CommitFunc) []step {
	return []step{
		{"publish verdicts", publish(to, o.doubted, nil)},
		{"store rows", o.FlushRows},
		{"publish anomalies", o.alerts.Flush},
		{"publish rejected messages", func(ctx context.Context) error {
			return o.Rejected.Publish(ctx, fetch.Client{Kafka: to.Kafka, Topic: to.Topics.Rejected})
		}},
		{"store checkpoints", func(ctx context.Context) error {
			for _, r := range o.resends {
				to.Resend(r.host, r.bootID)
			}
			for _, r := range o.firmwareLogs {
				to.WantFirmwareLog(r.host, r.bootID)
			}
			o.resends, o.firmwareLogs = nil, nil
			return o.FlushCheckpoints(ctx)
		}},
		{"publish trusted verdicts", publish(to, o.trusted, to.Confirm)},
		{"store bases", func(ctx context.Context) error { return o.flushBases(ctx, to) }},
		{"commit offsets", func(ctx context.Context) error { return commit(ctx, o.marks) }},
	}
}

// flushBases replaces what the hosts' earlier renewals need, so it must not be done by a worker that
// had lost them before its checkpoints were stored.
func (o *Output) flushBases(ctx context.Context, to *Destinations) error {
	buffer, ok := o.Buffer.(sink.RenewalBuffer)
	if !ok || !buffer.HasBases() {
		return nil
	}
	if err := to.Confirm(ctx); err != nil {
		return err
	}
	return buffer.FlushBases(ctx)
}
