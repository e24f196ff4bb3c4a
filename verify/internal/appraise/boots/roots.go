package boots

import (
	"github.com/imaflow/imaflow/verify/internal/appraise"
	"github.com/imaflow/imaflow/verify/internal/attest"
	"github.com/imaflow/imaflow/verify/internal/boot"
	"github.com/imaflow/imaflow/verify/internal/cmdline"
)

// RootAppraiser holds devices to the root hashes on their host's proven command line. It must come
// after the appraisers of boots and of devices.
type RootAppraiser struct {
	check rootCheck
	// mayLook: the batch has a quote or a firmware log, so more of the devices can be judged.
	mayLook bool
}

// NewRoots returns an appraiser of those devices.
func NewRoots(devices Devices) *RootAppraiser {
	return &RootAppraiser{check: rootCheck{devices: devices}}
}

// Tag implements attest.Appraiser. It shares the section and the findings of an Appraiser.
func (*RootAppraiser) Tag() attest.Tag { return appraise.Boot }

// Begin implements attest.Appraiser.
func (a *RootAppraiser) Begin(v *attest.Visit) bool {
	wanted := stateOf(v.Stream).roots.wanted
	if wanted == nil {
		return false
	}
	a.check.begin(wanted)
	a.mayLook = v.Batch == nil || v.Batch.FirmwareLog != nil || v.Batch.Cmdline != nil
	return true
}

// Records implements attest.Appraiser.
func (a *RootAppraiser) Records(_ *attest.Visit, records attest.Records) { a.check.read(records) }

// Attested implements attest.Appraiser.
func (a *RootAppraiser) Attested(*attest.Visit, *attest.Proof) { a.mayLook = true }

// End implements attest.Appraiser.
func (a *RootAppraiser) End(v *attest.Visit) { a.check.end(v, &stateOf(v.Stream).roots, a.mayLook) }

// Lapsed implements attest.Appraiser.
func (*RootAppraiser) Lapsed(*attest.Visit, attest.Lapse) {}

// Review implements attest.Appraiser.
func (a *RootAppraiser) Review(v *attest.Visit) {
	if a.Begin(v) {
		a.End(v)
	}
}

// Progress implements attest.Appraiser. No rule asks for this check, so a verdict does not list it.
func (*RootAppraiser) Progress(v *attest.Visit) attest.Progress {
	if st := stateOf(v.Stream); st != nil && st.roots.due {
		return attest.Waiting
	}
	return attest.NotApplicable
}

// WholeLogRoots is a RootAppraiser for one log, whose command line is proven only at its end.
type WholeLogRoots struct {
	RootAppraiser
	boot *WholeLogAppraiser
}

// Roots returns the appraiser of this boot's root hashes.
func (a *WholeLogAppraiser) Roots(devices Devices) *WholeLogRoots {
	roots := &WholeLogRoots{*NewRoots(devices), a}
	roots.check.begin(claimedRootHashes(a.claim))
	return roots
}

// Begin implements attest.Appraiser.
func (a *WholeLogRoots) Begin(*attest.Visit) bool { return a.check.wanted != nil }

// End implements attest.Appraiser.
func (*WholeLogRoots) End(*attest.Visit) {}

// Conclude implements wholelog.Concluder.
func (a *WholeLogRoots) Conclude(v *attest.Visit) {
	if v.Stream == nil || a.boot.Sample == nil {
		return
	}
	var s rootState
	if s.adopt(a.boot.Sample.Binding); s.wanted != nil {
		a.check.end(v, &s, false)
		a.check.lookThrough(v, &s, false)
	}
}

// claimedRootHashes returns those of the command line that a log claims.
func claimedRootHashes(claim boot.Claim) []cmdline.RootHash {
	if len(claim) == 0 {
		return nil
	}
	return rootHashesOf(claim[0])
}
