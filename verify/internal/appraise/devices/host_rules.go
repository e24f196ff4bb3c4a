package devices

import (
	"slices"
	"time"

	"github.com/imaflow/imaflow/verify/internal/anomaly"
	"github.com/imaflow/imaflow/verify/internal/appraise"
	"github.com/imaflow/imaflow/verify/internal/attest"
	"github.com/imaflow/imaflow/verify/internal/device"
	"github.com/imaflow/imaflow/verify/internal/finding"
	"github.com/imaflow/imaflow/verify/internal/pcr"
	"github.com/imaflow/imaflow/verify/internal/policy"
)

// hostRules applies the rules that are about a host as a whole, and judges live tables again
// when the policy has changed.
type hostRules struct {
	rules     *policy.Policy
	workspace *device.Workspace
	// settled means that every grace period has ended.
	settled     bool
	earlyTables EarlyTables
}

func (r *hostRules) judge(h *attest.Host) *policy.Judge {
	choose := func() *policy.Judge { return r.rules.For(policy.Host{ID: h.ID(), Labels: h.Labels}) }
	if r.rules.SameForAll() {
		return choose()
	}
	return attest.Select(h, appraise.Devices, r.rules, choose)
}

// hasWork reports whether anything can be found about the host as a whole.
func hasWork(judge *policy.Judge, s *attest.Stream, st *state) bool {
	return judge.HasStateRules() || st.unlogged || !st.measured(s, true)
}

// views describes the devices, with the tables that the kernel's command line gives.
func (r *hostRules) views(v *attest.Visit, st *state, presentOnly bool) []device.View {
	views := st.views(v.Stream, r.workspace, presentOnly)
	for i := 0; st.unlogged && i < len(views); i++ {
		if d := &views[i]; d.Active != nil && d.Active.Unlogged {
			r.earlyTables.fill(v.Stream, d)
		}
	}
	return views
}

// apply raises the whole-host causes that are new. With attestedOnly, a device that no quote
// covers satisfies no rule, and findings whose cause has gone are told so.
func (r *hostRules) apply(v *attest.Visit, st *state, attestedOnly bool) {
	if st == nil {
		return
	}
	judge := r.judge(v.Host)
	if st.policy != judge.Fingerprint() || st.rulesDue && hasWork(judge, v.Stream, st) || attestedOnly && st.settleDue && hasFindingsToSettle(v) {
		r.applyTo(v, st, r.views(v, st, !judge.HasStateRules()), st.lastChange, attestedOnly)
		return
	}
	if !hasWork(judge, v.Stream, st) {
		st.waiting = false
	}
	if attestedOnly {
		st.settleDue, st.judgeAgain = false, false
	}
}

// find returns the whole-host findings at that time since boot. It reports whether a grace holds
// one back, and whether that one would keep the host from being trusted.
func find(judge *policy.Judge, devices []device.View, measured bool, since time.Duration) (found []policy.Finding, held, serious bool) {
	found, held = judge.State(devices, since, nil)
	if measured {
		return found, held, held
	}
	f, grace := judge.NotMeasured()
	if since >= grace {
		return append(found, f), held, held
	}
	return found, true, held || anomaly.Severity(f.Severity).AtLeast(anomaly.High)
}

func (r *hostRules) applyTo(v *attest.Visit, st *state, devices []device.View, lastChange uint64, attestedOnly bool) {
	judge, since := r.judge(v.Host), sinceBoot(v)
	if r.settled {
		since = policy.Settled
	}
	unattested := func(d device.View) bool { return !d.Attested }
	if attestedOnly {
		devices = slices.DeleteFunc(devices, unattested)
	}
	// A log that is damaged or overdue has had its own alert, and the events may be in what it lacks.
	// So has one whose quote was refused, which leaves its events unproven but not missing.
	measured := st.measured(v.Stream, attestedOnly && v.Stream.Replay.Attested() > 0) || v.Stream.Broken() || !attestedOnly && !r.settled
	found, held, serious := find(judge, devices, measured, since)
	all := found
	if held {
		all, _, _ = find(judge, devices, measured, policy.Settled)
	}
	lasts := func(f policy.Finding) bool { return f.Lasts }
	if st.waiting && !attestedOnly && !serious {
		// Good news needs proof: a device that only later records show ends no wait.
		proven, _, _ := find(judge, slices.DeleteFunc(slices.Clone(devices), unattested), true, policy.Settled)
		serious = slices.ContainsFunc(proven, lasts) || !st.measured(v.Stream, true)
	}
	st.rulesDue, st.waiting = held, serious

	changed := st.policy != judge.Fingerprint()
	if changed {
		st.policy, st.judgeAgain, st.settleDue = judge.Fingerprint(), true, true
		found = slices.Concat(judge.Recheck(devices, nil), found)
		reportUnreadableAgain(v, st, judge)
	}
	var renewed []anomaly.Cause
	if attestedOnly {
		renewed = newSettler(v, judge, devices, all, st.judgeAgain).settle()
		st.settleDue, st.judgeAgain = len(renewed) > 0, false
	}
	for _, c := range renewed {
		v.Raise(c)
	}
	raise(v, st, devices, found, anomaly.Cause{Record: max(lastChange, 1), Attested: attestedOnly}, changed)
	if changed {
		if st.pastDue = r.pastMayBreach(v, st, judge); st.pastDue {
			v.WantResend()
		}
	}
	if g := graceOf(v); g != nil {
		g.told = g.told || slices.ContainsFunc(found, lasts)
		g.met = g.met || attestedOnly && !slices.ContainsFunc(all, lasts)
	}
}

// raise reports what was found at a place in the log. A cause that stands from the last time is
// no anomaly again, unless its finding has closed since.
func raise(v *attest.Visit, st *state, devices []device.View, found []policy.Finding, at anomaly.Cause, policyChanged bool) {
	var standing []uint64
	var keeper policy.Keeper
	if len(found) > 0 {
		keeper = policy.NewKeeper(devices)
	}
	g, seen := graceOf(v), map[uint64]bool{}
	for i := range found {
		c := causeOf(&found[i])
		key := c.Key()
		if seen[key] {
			continue
		}
		seen[key], standing = true, append(standing, key)
		_, stands := slices.BinarySearch(st.standing, key)
		if stands && !c.Lasts && !policyChanged {
			continue
		}
		c.Record, c.Attested, c.AsOf, c.PCR, c.Restates = at.Record, at.Attested, true, pcr.IMA, !c.Lasts
		c.Quiet, c.Kept = stands || c.Lasts && g != nil && g.told, keeper.Keep(&found[i])
		v.Raise(c)
	}
	slices.Sort(standing)
	st.standing = standing
}

func causeOf(p *policy.Finding) anomaly.Cause {
	c := anomaly.Cause{
		Kind: kindOf(p), Severity: anomaly.Severity(p.Severity), Device: p.Device, Rule: p.Rule, Message: p.Message, Lasts: p.Lasts,
		Which: p.Rule + "\x00" + p.Found + "\x00" + p.Wanted,
	}
	if p.Rule != "" {
		c.Details = map[string]string{"rule": p.Rule, "found": p.Found, "wanted": p.Wanted}
	}
	return c
}

func kindOf(p *policy.Finding) anomaly.Kind {
	if k, ok := anomaly.KindNamed(p.Kind); ok {
		return k
	}
	return anomaly.RuleViolated
}

// hasFindingsToSettle reports whether the host has one of this appraiser's that its devices or a policy can change.
func hasFindingsToSettle(v *attest.Visit) (has bool) {
	v.Settle(func(c *finding.Case, e *finding.Entry) finding.Outcome {
		has = has || c.Device != "" || e.Basis == finding.Lasting
		return finding.Unchanged
	})
	return has
}
