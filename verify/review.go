package verify

import (
	"strings"
	"time"

	"github.com/imaflow/imaflow/verify/internal/appraise"
	"github.com/imaflow/imaflow/verify/internal/appraise/devices"
	"github.com/imaflow/imaflow/verify/internal/attest"
)

// Standing is what the inventory and operators say of a host.
type Standing = attest.Standing

// SetStanding replaces the host's standing. Checkpoints do not hold it, so set it whenever the
// host is restored. It takes effect with the host's next batch, or with Engine.Review.
func (h *Host) SetStanding(s Standing) { h.core.SetStanding(s) }

var noLabels = map[string]string{}

// Verdict returns the host's verdict as of its last batch, Tick or Review. Its Checked and Labels must not be changed.
func (h *Host) Verdict() Verdict {
	status, assurance := h.Status(), h.core.Assurance()
	v := Verdict{
		Version: verdictVersion, Host: status.Host, BootID: status.BootID, KeySource: status.KeySource,
		ValidUntil: assurance.Until.UTC(), Checked: appraise.Names(assurance.Judged), Labels: h.core.Labels,
		Findings: h.unresolved(), Retired: h.core.Findings.Terms.Retired != 0, Basis: assurance.Basis,
		Stranger: assurance.Stranger, Unpinned: assurance.Unpinned.UTC(),
	}
	if v.Labels == nil {
		v.Labels = noLabels
	}
	doubt := assurance.Doubt
	if doubt == "" && assurance.Waiting != 0 {
		doubt = "The rules for " + strings.Join(appraise.Names(assurance.Waiting), " and ") + " have yet to be judged, or a grace period is holding a finding back."
	}
	if v.decide(doubt); v.Verdict != Trusted {
		v.ValidUntil = time.UnixMilli(int64(assurance.ShownUntil)).UTC()
	}
	return v
}

func (h *Host) unresolved() []Finding { return convertAll(h.core.Findings.Unresolved(), findingOf) }

// Basis returns the Verdict.Basis of a host that has been judged with this standing under the policy, which may be nil.
func (p *Policy) Basis(s Standing) uint64 { return p.Fingerprint() ^ s.Fingerprint() }

// Outdated reports whether the host needs a Review: its policy or its standing has changed.
func (e *Engine) Outdated(h *Host, now time.Time) bool { return e.core.Outdated(&h.core, now) }

// Review judges a host again under the present policy and its standing, without waiting for a
// message. Unlike Tick it calls nobody overdue. The host's version rises.
func (e *Engine) Review(h *Host, now time.Time, out Observer) {
	e.core.Review(&h.core, now, e.relay.to(out))
}

// Unsettled reports whether the host has changed partition, and has given no new quote since. Anyone
// may have sent those messages, while the host's own go to a worker that has newer state.
func (h *Host) Unsettled() bool { return h.core.Unsettled() }

// CarriedOver reports whether the host was restored from the first format of checkpoints, which
// has no findings. Such a host is not trusted until Engine.Adopt has had its anomalies.
func (h *Host) CarriedOver() bool { return h.core.CarriedOver() }

// Adopt makes findings of a carried-over host's stored anomalies, and reviews it. Each anomaly needs
// its Stream and PCR, and Attested as the watermarks now have it. Those of past boots are ignored.
func (e *Engine) Adopt(h *Host, stored []Anomaly, now time.Time, out Observer) {
	if h.CarriedOver() {
		// The anomaly about a table that is still live may have expired, or have been over the budget.
		devices.JudgeAnew(&h.core)
	}
	e.core.Adopt(&h.core, convertAll(stored, (*Anomaly).forCore), devices.Owns)
	e.Review(h, now, out)
}
