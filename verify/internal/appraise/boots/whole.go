package boots

import (
	"slices"

	"github.com/imaflow/imaflow/verify/internal/anomaly"
	"github.com/imaflow/imaflow/verify/internal/appraise"
	"github.com/imaflow/imaflow/verify/internal/attest"
	"github.com/imaflow/imaflow/verify/internal/boot"
	"github.com/imaflow/imaflow/verify/internal/bootrule"
	"github.com/imaflow/imaflow/verify/internal/pcr"
)

// Report is what one firmware log holds.
type Report struct {
	Summary
	// PCRs holds the log's replay in hex, for each bank that all its events have.
	PCRs map[string]map[uint32]string `json:"pcrs"`
}

// WholeLogAppraiser appraises one firmware log, with or without an IMA log that has an end.
type WholeLogAppraiser struct {
	// Report and Sample are set by Conclude, if there is a log that can be read.
	Report *Report
	Sample *bootrule.Sample

	policy     *Policy
	log        *boot.Log
	claim      boot.Claim
	unreadable error
	creating   shared
	early      earlyDevices

	aggregate boot.Digest
	// values are those of the quote, once it is known to be good.
	values pcr.Values
	quoted bool
}

// NewWholeLog returns an appraiser of the firmware log, which may be nil.
func NewWholeLog(p *Policy, firmwareLog, cmdline []byte) *WholeLogAppraiser {
	a := &WholeLogAppraiser{policy: p}
	if len(firmwareLog) > 0 {
		a.log, a.claim, a.unreadable = Read(slices.Clone(firmwareLog), cmdline)
		binding, _ := a.claim.Unquoted("")
		a.creating = creating(binding)
	}
	return a
}

// Tag implements attest.Appraiser.
func (*WholeLogAppraiser) Tag() attest.Tag { return appraise.Boot }

// Begin implements attest.Appraiser.
func (a *WholeLogAppraiser) Begin(*attest.Visit) bool { return a.log != nil && a.unreadable == nil }

// Records implements attest.Appraiser.
func (a *WholeLogAppraiser) Records(_ *attest.Visit, records attest.Records) {
	if records.First == 1 {
		a.aggregate = aggregateOf(records)
	}
}

// Attested implements attest.Appraiser.
func (a *WholeLogAppraiser) Attested(v *attest.Visit, proof *attest.Proof) {
	a.values, a.quoted = decodeValues(appendQuoted(nil, proof)), true
	binding, mismatch := a.claim.Bind(a.values, a.aggregate)
	if a.creating = creating(binding); mismatch == nil && explains(a.claim, binding, a.aggregate) {
		v.ExplainAggregate([]byte(a.aggregate))
	}
}

// End implements attest.Appraiser.
func (*WholeLogAppraiser) End(*attest.Visit) {}

// Lapsed implements attest.Appraiser. A whole log has no deadlines.
func (*WholeLogAppraiser) Lapsed(*attest.Visit, attest.Lapse) {}

// Review implements attest.Appraiser. A whole log has one policy.
func (*WholeLogAppraiser) Review(*attest.Visit) {}

// Progress implements attest.Appraiser. A whole log has no verdict.
func (*WholeLogAppraiser) Progress(*attest.Visit) attest.Progress { return attest.NotApplicable }

// Conclude implements wholelog.Concluder.
func (a *WholeLogAppraiser) Conclude(v *attest.Visit) {
	r := review{rules: a.policy.selecting(v.Host).Rules}
	switch {
	case a.unreadable != nil || a.log == nil && len(r.rules) > 0:
		r.causes = []anomaly.Cause{missingLog(r.rules, a.unreadable)}
	case a.log != nil:
		a.judge(v, &r)
	}
	for _, c := range r.causes {
		if v.Stream == nil {
			c.Record = 0
		}
		v.Raise(c)
	}
}

func (a *WholeLogAppraiser) judge(v *attest.Visit, r *review) {
	if v.Stream == nil && v.Batch.Quote != nil {
		a.values, a.quoted = checkLoneQuote(v, a.claim)
	}
	binding, mismatch := a.bind(v.Batch)
	a.Report = &Report{Summary: summarize(binding, a.log.Events(), mismatch == nil), PCRs: a.log.Replay()}
	if mismatch != nil {
		a.creating = shared{}
		r.causes = []anomaly.Cause{mismatchCause(mismatch)}
		return
	}
	a.Sample = &bootrule.Sample{Binding: binding, Notes: a.log.Notes(binding.Bank)}
	r.judge(binding)
}

// bind takes the log as it stands unless there is a good quote. Values given without one must match, but prove nothing.
func (a *WholeLogAppraiser) bind(given *attest.Batch) (boot.Binding, *boot.Mismatch) {
	if a.quoted {
		return a.claim.Bind(a.values, a.aggregate)
	}
	binding, mismatch := a.claim.Unquoted(a.aggregate)
	if mismatch == nil && given.Quote == nil {
		mismatch = a.claim.Expect(given.PCRValues, a.aggregate)
	}
	return binding, mismatch
}
