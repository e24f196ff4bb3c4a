package attest

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"fmt"

	"github.com/imaflow/imaflow/verify/internal/anomaly"
	"github.com/imaflow/imaflow/verify/internal/finding"
)

// Raise notes a cause among the host's findings, and reports it as an anomaly.
func (v *Visit) Raise(c anomaly.Cause) {
	h := v.Host
	if h.Findings.Terms.Retired != 0 && (c.Kind == anomaly.HostSilent || c.Kind == anomaly.Unattested) {
		return
	}
	c.Severity = cmp.Or(c.Severity, c.Kind.Severity())
	noted, news := h.Findings.Note(h.id, finding.Subject{Device: c.Device, Rule: c.Rule}, v.entryFor(&c), c.Restates)
	// The release that a host was carried over from has told of what it would repeat.
	if !c.Quiet && news != finding.Restated || news == finding.Opens && !h.trust.carriedOver {
		v.announce(&c, noted)
	}
}

// RaiseOnce is Raise, but only the stream's first cause of a kind is sure to be an anomaly.
func (v *Visit) RaiseOnce(c anomaly.Cause) {
	c.Quiet = !v.Stream.raised.First(c.Kind)
	v.Raise(c)
}

// Raised reports whether RaiseOnce has had a cause of that kind, so that a caller need not word another.
func (v *Visit) Raised(k anomaly.Kind) bool { return v.Stream.raised.Has(k) }

// Announce reports a cause as an anomaly alone, which has no effect on the host's verdict.
func (v *Visit) Announce(c anomaly.Cause) {
	c.Severity = cmp.Or(c.Severity, c.Kind.Severity())
	v.announce(&c, nil)
}

// announce gives the anomaly, unless the host has used up its budget for such.
func (v *Visit) announce(c *anomaly.Cause, noted *finding.Case) {
	left := v.Host.budget.Spend(c.Kind, c.Severity, v.Now.UTC())
	if left <= 0 {
		return
	}
	a := &anomaly.Anomaly{
		Class: c.Kind.Class(), Kind: c.Kind.String(), Severity: c.Severity, Record: c.Record, Message: c.Message,
		Device: c.Device, Attested: c.Attested, Details: c.Details, Host: v.Host.id, BootID: v.bootID, Time: v.Now.UTC(),
	}
	if a.Details == nil {
		a.Details = map[string]string{}
	}
	if s := v.Stream; s != nil && c.InPCR {
		a.Stream, a.Branch, a.PCR, a.Attested = s.id, s.branch, c.PCR, c.Record <= s.Replay.AttestedTo(c.PCR)
	} else if s != nil && a.Record == 0 {
		a.Record = s.Len()
	}
	// The generation is left out, so that a resent log does not raise its anomalies anew.
	identity := fmt.Appendf(nil, "%q %q %s %d %q %q", a.Host, a.BootID, a.Kind, a.Record, a.Device, c.Which)
	if noted != nil {
		a.Finding = noted.ID.String()
		closings := noted.Closings.All
		if c.InPCR {
			closings = noted.Closings.Retracted
		}
		if closings > 0 {
			identity = fmt.Appendf(identity, " %d", closings)
		}
	}
	sum := sha256.Sum256(identity)
	a.ID = hex.EncodeToString(sum[:16])
	if left == 1 {
		a.Message += fmt.Sprintf(" This is number %d of its kind from this host; more are left out for up to an hour.", anomaly.Allowance)
		a.Details["limit_reached"] = "true"
	}
	v.Out.Anomaly(a)
}

// announceReopening tells of a finding that opens again by an operator's terms.
func (v *Visit) announceReopening(r finding.Reopening) {
	e := r.Entry
	c := anomaly.Cause{
		Kind: e.Kind, Severity: e.Severity, Record: max(e.Record, 1), Device: r.Case.Device, Attested: e.Basis == finding.Attested,
		Which: fmt.Sprintf("%s reopened at %d", r.Case.ID, r.At), Message: e.Message + " The finding is open again.",
		Details: map[string]string{"rule": r.Case.Rule, "found": e.Found, "wanted": e.Wanted},
	}
	if r.Waiver != nil {
		c.Message = e.Message + " Its waiver has ended."
	}
	v.at(r.At).announce(&c, r.Case)
}
