package devices

import (
	"github.com/imaflow/imaflow/verify/internal/attest"
	"github.com/imaflow/imaflow/verify/internal/device"
)

// WholeLogAppraiser appraises the devices of one log that has an end. It gives no rows.
type WholeLogAppraiser struct {
	follower
	// quoted are the devices as of the quote, and quotedChange the last record that had changed one.
	quoted       []device.View
	quotedChange uint64
	// last is the visit that concluded the log.
	last *attest.Visit
}

// NewWholeLog returns an appraiser that applies the built-in rules.
func NewWholeLog(duplicatesLogged bool) *WholeLogAppraiser {
	a := new(WholeLogAppraiser)
	a.init(wholeLogLimits, duplicatesLogged)
	a.hostRules.settled = true
	return a
}

// Attested keeps the devices for Conclude, since a later part of the log may yet move the match.
func (a *WholeLogAppraiser) Attested(v *attest.Visit, proof *attest.Proof) {
	if a.state.lastChange <= proof.Records && a.hostRules.judge(v.Host).HasStateRules() {
		a.quoted, a.quotedChange = a.hostRules.views(v, a.state, false), a.state.lastChange
	}
}

// Lapsed implements attest.Appraiser. A whole log has no deadlines.
func (a *WholeLogAppraiser) Lapsed(*attest.Visit, attest.Lapse) {}

// Conclude applies the whole-host rules. Records after the quote can add anomalies, but neither
// hide one nor take back what the quote proves.
func (a *WholeLogAppraiser) Conclude(v *attest.Visit) {
	if v.Stream == nil {
		return
	}
	st := stateOf(v.Stream)
	a.last = v
	if a.quoted == nil || a.quotedChange == st.lastChange {
		a.hostRules.apply(v, st, v.Batch.Quote != nil)
		return
	}
	a.hostRules.applyTo(v, st, a.quoted, a.quotedChange, true)
	st.rulesDue = true
	a.hostRules.apply(v, st, false)
}

// Views describes every device of the log, after Conclude. The stream is nil for an empty one.
func (a *WholeLogAppraiser) Views(s *attest.Stream) []device.View {
	if s == nil {
		return []device.View{}
	}
	return a.hostRules.views(a.last, stateOf(s), false)
}
