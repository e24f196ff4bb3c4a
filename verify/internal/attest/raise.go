package attest

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"fmt"

	"github.com/imaflow/imaflow/verify/internal/anomaly"
)

// Raise reports a cause as an anomaly, unless the host has used up its budget for such.
func (v *Visit) Raise(c anomaly.Cause) {
	c.Severity = cmp.Or(c.Severity, c.Kind.Severity())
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
		a.Record = s.next - 1
	}
	// The generation is left out, so that a resent log does not raise its anomalies anew.
	sum := sha256.Sum256(fmt.Appendf(nil, "%q %q %s %d %q %q", a.Host, a.BootID, a.Kind, a.Record, a.Device, c.Which))
	a.ID = hex.EncodeToString(sum[:16])
	if left == 1 {
		a.Message += fmt.Sprintf(" This is number %d of its kind from this host; more are left out for up to an hour.", anomaly.Allowance)
		a.Details["limit_reached"] = "true"
	}
	v.Out.Anomaly(a)
}

// RaiseOnce raises a cause unless the stream has had one of its kind.
func (v *Visit) RaiseOnce(c anomaly.Cause) {
	if v.Stream.raised.First(c.Kind) {
		v.Raise(c)
	}
}

// Raised reports whether RaiseOnce has had a cause of that kind, so that a caller need not word another.
func (v *Visit) Raised(k anomaly.Kind) bool { return v.Stream.raised.Has(k) }
