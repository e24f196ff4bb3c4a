// Package devices appraises device-mapper records. It follows each device through them with
// package device, has package policy judge every event and the host as a whole, and gives the rows.
package devices

import (
	"github.com/imaflow/imaflow/verify/internal/attest"
	"github.com/imaflow/imaflow/verify/internal/millis"
)

// The whole-host rules read every device. So that a flood of small messages cannot keep a worker
// at that, a host whose devices take over largeHost bytes is judged only at its first quote of a period.
const (
	largeHost                   = 2 << 20
	largeHostPeriod millis.Time = 10_000
)

// Appraiser appraises the devices of hosts that keep sending. Its Output must also be this package's.
type Appraiser struct {
	follower
	// large is whether the host was that before this batch.
	large bool
	// overtaken means that earlier batches changed devices after the point that this batch's quote covers.
	overtaken bool
}

// New returns an appraiser that applies the built-in rules.
func New(duplicatesLogged bool) *Appraiser {
	a := new(Appraiser)
	a.init(streamLimits, duplicatesLogged)
	a.sharesRoom = true
	return a
}

// Begin implements attest.Appraiser.
func (a *Appraiser) Begin(v *attest.Visit) bool {
	a.follower.Begin(v)
	a.rows.begin(v, a.state)
	a.large, a.overtaken = v.Batch.Quote != nil && a.state.Size() > largeHost, false
	return true
}

// Attested applies the whole-host rules to the devices as the quote shows them.
func (a *Appraiser) Attested(v *attest.Visit, proof *attest.Proof) {
	st := a.state
	work := hasWork(a.events.judge, v.Stream, st)
	followGrace(v, st, proof, work)
	a.rows.reportPassed()
	switch {
	case a.large && proof.Previous != 0 && v.Now/largeHostPeriod == proof.Previous/largeHostPeriod:
		st.waiting = st.waiting || work && st.rulesDue
	case st.lastChange <= proof.Records:
		a.hostRules.apply(v, a.state, true)
	default:
		a.overtaken = true
	}
}

// End implements attest.Appraiser.
func (a *Appraiser) End(v *attest.Visit) {
	if a.overtaken {
		// The state that the quote covers is gone. Without this, a host whose quotes always lag is never judged.
		a.hostRules.apply(v, a.state, false)
		a.state.rulesDue = true
	}
	a.follower.End(v)
}

// Lapsed applies the whole-host rules where no quote is coming that would.
func (a *Appraiser) Lapsed(v *attest.Visit, lapse attest.Lapse) {
	s, proven := v.Stream, v.Stream == v.Host.Proven()
	switch {
	case lapse == attest.QuoteOverdue && !proven && !s.Broken():
		a.hostRules.apply(v, stateOf(s), false)
		// Anyone may have sent that log, so the attested one's next quote must look at what it has raised.
		if attested := v.Host.Proven(); attested != nil && stateOf(attested) != nil {
			stateOf(attested).settleDue = true
		}
	case lapse == attest.FellSilent && proven && s.Covered():
		a.hostRules.apply(v, stateOf(s), true)
	}
}

// EndRound implements attest.Gatherer.
func (a *Appraiser) EndRound(out attest.Output) { a.rows.reportPostponed(out.(Output)) }

// AbandonRound implements attest.Gatherer.
func (a *Appraiser) AbandonRound() {
	a.rows.postponed, a.rows.passed = nil, nil
	a.workspace.Reset()
}
