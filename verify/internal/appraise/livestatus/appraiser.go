package livestatus

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/imaflow/imaflow/decode/live"
	"github.com/imaflow/imaflow/verify/internal/anomaly"
	"github.com/imaflow/imaflow/verify/internal/attest"
	"github.com/imaflow/imaflow/verify/internal/millis"
	"github.com/imaflow/imaflow/verify/internal/quote"
)

// A comparison reads every device. So that a flood of small reports cannot keep a worker at that,
// a host with many has at most one compared in this time.
const largeHostPause millis.Time = 10_000

// Appraiser appraises the reports of hosts that keep sending. It must come after the appraiser of devices.
type Appraiser struct {
	reviewer
	// signer is the key of the batch's quote, if that has attested.
	signer *quote.Key
}

// New returns an appraiser that compares reports with those devices.
func New(devices Devices) *Appraiser { return &Appraiser{reviewer: reviewer{devices: devices}} }

// Begin implements attest.Appraiser.
func (a *Appraiser) Begin(v *attest.Visit) bool {
	a.signer = nil
	return v.Batch.Live != nil || !v.Host.Findings.Empty()
}

// Attested lets the batch's report count. A quote is accepted only once, so no report can be replayed.
func (a *Appraiser) Attested(v *attest.Visit, proof *attest.Proof) {
	a.signer = proof.Quote.Key
	endEarlierBoots(v, proof)
}

// End compares the report with the log, now that all the batch's records are applied.
func (a *Appraiser) End(v *attest.Visit) {
	if a.signer == nil || v.Batch.Live == nil {
		return
	}
	report, m := a.open(v), memoryOf(v.Stream)
	if report == nil || a.devices.Large(v.Stream) && v.Now-m.compared < largeHostPause {
		return
	}
	statuses := Compare(report, a.logOf(v))
	m.suspects = Confirm(statuses, report.Reading.UptimeMillis, m.suspects)
	if a.devices.Large(v.Stream) {
		// For any other host, a report that changes nothing must not change its checkpoint.
		m.compared = v.Now
	}
	devices := a.review(v, statuses)
	if out, ok := v.Out.(Output); ok {
		out.LiveStatus(&Row{Origin: v.Origin(), Devices: devices})
	}
}

// open returns the batch's report, or says why it cannot be used.
func (a *Appraiser) open(v *attest.Visit) *live.Report {
	if err := checkBinding(v.Batch, a.signer); err != nil {
		v.Quote.Refuse(anomaly.Cause{
			Kind: anomaly.QuoteInvalid, Details: map[string]string{"reason": err.Error()},
			Message: fmt.Sprintf("The quote of a report of live status is invalid: %v. The report is ignored. Find out who else can write to the topic.", err),
		})
		return nil
	}
	report, err := live.Unmarshal(v.Batch.Live)
	if err != nil {
		v.RaiseOnce(anomaly.Cause{
			Kind: anomaly.MalformedBatch, Severity: anomaly.Warning, Which: source,
			Message: fmt.Sprintf("A report of live status is ignored: %q. If the agent is newer than the processors, upgrade them.", shorten(err.Error())),
		})
	}
	return report
}

func checkBinding(b *attest.Batch, key *quote.Key) error {
	var q quote.Quote
	if err := q.Unmarshal(b.LiveQuote, b.LiveSignature); err != nil {
		return err
	}
	switch wanted := live.QualifyingData(b.Quote, b.Live); {
	case !q.SignedBy(key):
		return errors.New("the host's key did not sign it")
	case !bytes.Equal(q.Nonce, wanted[:]):
		return errors.New("it was made for another report or another message")
	}
	return nil
}

// WholeLogAppraiser compares one report with one log that has an end. Whoever gave the report
// vouches for it, and a single reading is believed.
type WholeLogAppraiser struct {
	reviewer
	report *live.Report
	// Devices is set by Conclude.
	Devices []Device
}

// NewWholeLog returns an appraiser of the report, which may be nil.
func NewWholeLog(devices Devices, report *live.Report) *WholeLogAppraiser {
	return &WholeLogAppraiser{reviewer: reviewer{devices: devices}, report: report}
}

// Begin implements attest.Appraiser. All the work is at the end.
func (*WholeLogAppraiser) Begin(*attest.Visit) bool { return false }

// Attested implements attest.Appraiser.
func (*WholeLogAppraiser) Attested(*attest.Visit, *attest.Proof) {}

// End implements attest.Appraiser.
func (*WholeLogAppraiser) End(*attest.Visit) {}

// Conclude implements wholelog.Concluder.
func (a *WholeLogAppraiser) Conclude(v *attest.Visit) {
	if a.report == nil || v.Stream == nil {
		return
	}
	log := a.logOf(v)
	if log.Unquoted = v.Batch.Quote == nil; log.endsBefore(a.report) {
		v.Raise(anomaly.Cause{
			Kind: anomaly.LogGap, Which: source,
			Message: fmt.Sprintf("The report of live status was read at record %d, but the log has only %d, so the two cannot be compared. Save the log after the report, in the same boot.",
				a.report.Reading.RecordsAfter, log.Records),
		})
	}
	a.Devices = a.review(v, Compare(a.report, log))
}
