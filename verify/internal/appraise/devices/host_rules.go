package devices

import (
	"cmp"
	"slices"

	"github.com/imaflow/imaflow/verify/internal/anomaly"
	"github.com/imaflow/imaflow/verify/internal/appraise"
	"github.com/imaflow/imaflow/verify/internal/attest"
	"github.com/imaflow/imaflow/verify/internal/device"
	"github.com/imaflow/imaflow/verify/internal/policy"
)

// hostRules applies the rules that are about a host as a whole, and judges live tables again
// when the policy has changed.
type hostRules struct {
	rules     *policy.Policy
	workspace *device.Workspace
	// settled means that every grace period has ended.
	settled bool
	found   []policy.Finding
}

func (r *hostRules) judge(h *attest.Host) *policy.Judge {
	choose := func() *policy.Judge { return r.rules.For(policy.Host{ID: h.ID(), Labels: h.Labels}) }
	if r.rules.SameForAll() {
		return choose()
	}
	return attest.Select(h, appraise.Devices, r.rules, choose)
}

// apply raises the whole-host causes that are new. With attestedOnly, a device that no quote
// covers satisfies no rule.
func (r *hostRules) apply(v *attest.Visit, st *state, attestedOnly bool) {
	if st == nil {
		return
	}
	if judge := r.judge(v.Host); st.policy != r.rules.Fingerprint() || st.rulesDue && judge.HasStateRules() {
		r.applyTo(v, st, st.views(v.Stream, r.workspace, !judge.HasStateRules()), st.lastChange, attestedOnly)
	}
}

func (r *hostRules) applyTo(v *attest.Visit, st *state, devices []device.View, lastChange uint64, attestedOnly bool) {
	if attestedOnly {
		devices = slices.DeleteFunc(devices, func(d device.View) bool { return !d.Attested })
	}
	judge, found := r.judge(v.Host), r.found[:0]
	if st.policy != r.rules.Fingerprint() {
		st.policy, found = r.rules.Fingerprint(), judge.Recheck(devices, found)
	}
	sinceBoot := v.Now.Since(cmp.Or(st.restarted, v.Stream.Opened))
	if r.settled {
		sinceBoot = policy.Settled
	}
	r.found, st.rulesDue = judge.State(devices, sinceBoot, found)

	var standing []uint64
	for i := range r.found {
		c := causeOf(&r.found[i])
		c.Record, c.Attested = max(lastChange, 1), attestedOnly
		key := c.Key()
		if _, raised := slices.BinarySearch(st.standing, key); !raised {
			v.Raise(c)
		}
		standing = append(standing, key)
	}
	slices.Sort(standing)
	st.standing = standing
}

func causeOf(p *policy.Finding) anomaly.Cause {
	return anomaly.Cause{
		Kind: kindOf(p), Severity: anomaly.Severity(p.Severity), Device: p.Device, Rule: p.Rule, Message: p.Message,
		Details: map[string]string{"rule": p.Rule, "found": p.Found, "wanted": p.Wanted},
		Which:   p.Rule + "\x00" + p.Found + "\x00" + p.Wanted,
	}
}

func kindOf(p *policy.Finding) anomaly.Kind {
	if k, ok := anomaly.KindNamed(p.Kind); ok {
		return k
	}
	return anomaly.RuleViolated
}
