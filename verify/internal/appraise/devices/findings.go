package devices

import (
	"github.com/imaflow/imaflow/verify/internal/anomaly"
	"github.com/imaflow/imaflow/verify/internal/appraise"
	"github.com/imaflow/imaflow/verify/internal/attest"
	"github.com/imaflow/imaflow/verify/internal/pcr"
)

// Tag implements attest.Appraiser.
func (*follower) Tag() attest.Tag { return appraise.Devices }

// Review applies the whole-host rules, unless a change to the devices still waits for its quote.
func (f *follower) Review(v *attest.Visit) {
	if st := stateOf(v.Stream); st != nil && st.lastChange <= v.Stream.Replay.AttestedTo(pcr.IMA) {
		f.hostRules.apply(v, st, true)
	}
}

// Progress implements attest.Appraiser.
func (f *follower) Progress(v *attest.Visit) attest.Progress {
	st := stateOf(v.Stream)
	if st == nil || st.waiting || st.pastDue || st.policy != f.hostRules.judge(v.Host).Fingerprint() {
		return attest.Waiting
	}
	return attest.Judged
}

// Owns returns this appraiser's tag for a kind that it reported in version 1, and whether that is a condition.
func Owns(k anomaly.Kind) (tag attest.Tag, lasts bool) {
	if k >= anomaly.TableIncomplete && k <= anomaly.RequiredDeviceMissing {
		tag = appraise.Devices
	}
	return tag, k == anomaly.RequiredDeviceMissing
}

// JudgeAnew has a host's devices judged again as if the policy had changed.
func JudgeAnew(h *attest.Host) {
	for _, s := range h.Streams() {
		if st := stateOf(s); st != nil {
			st.policy = mixedPolicies
		}
	}
}
