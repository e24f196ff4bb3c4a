package verify

import (
	"cmp"
	"slices"
	"time"

	"github.com/imaflow/imaflow/verify/internal/anomaly"
)

// Trust is the answer to "may I trust this host now?".
type Trust string

// The answers.
const (
	// Trusted: a fresh quote attests the log, every rule has judged it, and no open finding is high or critical.
	Trusted Trust = "trusted"
	// Untrusted: an open finding of class tamper or policy is high or critical.
	Untrusted Trust = "untrusted"
	// Unknown: anything else.
	Unknown Trust = "unknown"
)

// verdictVersion is that of a Verdict's JSON.
const verdictVersion = 1

// Verdict is what holds of a host. A reader must pass it through At with its own clock.
type Verdict struct {
	Version int    `json:"version"`
	Host    string `json:"host"`
	BootID  string `json:"boot_id"`
	Verdict Trust  `json:"verdict"`
	// ValidUntil is when a trusted host becomes unknown. The other verdicts do not expire.
	ValidUntil time.Time `json:"valid_until"`
	// Reason says why, in a sentence.
	Reason string `json:"reason"`
	// Checked lists what was judged: "devices", "boot" and "files".
	Checked []string          `json:"checked"`
	Labels  map[string]string `json:"labels"`
	// KeySource is as in the host's status.
	KeySource string `json:"key_source"`
	// Findings are those that are open or waived, the worst first.
	Findings []Finding `json:"findings"`

	Retired bool `json:"retired,omitempty"`
	// Stranger means that the host has never sent a message, and is not in the inventory.
	Stranger bool `json:"-"`
	// Basis identifies the policy and the standing under which the host was last judged.
	Basis uint64 `json:"-"`
	// Unpinned is the time of the last order to forget the host's key that has been carried out.
	Unpinned time.Time `json:"-"`
}

// Withdrawn reports whether the host is left out of the fleet's verdicts.
func (v *Verdict) Withdrawn() bool { return v.Retired || v.Stranger }

// expiredReason is the reason of a verdict that was trusted until its time ran out.
const expiredReason = "No fresh quote has been verified in time, so the host's last verdict has expired."

// At returns the verdict as a reader must take it at that time.
func (v Verdict) At(now time.Time) Verdict {
	if v.Verdict == Trusted && !now.Before(v.ValidUntil) {
		v.Verdict, v.Reason = Unknown, expiredReason
	}
	lapsed := func(f Finding) bool {
		return f.State == FindingWaived && (f.Waiver == nil || !now.Before(f.Waiver.Until))
	}
	if slices.ContainsFunc(v.Findings, lapsed) {
		v.Findings = slices.Clone(v.Findings)
		for i := range v.Findings {
			if lapsed(v.Findings[i]) {
				v.Findings[i].State = FindingOpen
			}
		}
	}
	return v
}

// decide sets Verdict and Reason from the findings, and shortens ValidUntil to the waivers that
// trust rests on. The doubt is what else keeps the host from being trusted, or empty.
func (v *Verdict) decide(doubt string) {
	var obstacle string
	until, waived := v.ValidUntil, false
	for i := range v.Findings {
		f := &v.Findings[i]
		serious := f.Severity.AtLeast(High)
		switch {
		case f.State == FindingWaived:
			if waived = waived || serious; serious && f.Waiver.Until.Before(until) {
				until = f.Waiver.Until
			}
		case serious && (f.Class == anomaly.ClassTamper || f.Class == anomaly.ClassPolicy):
			v.Verdict, v.Reason = Untrusted, f.Message
			return
		case obstacle == "" && (serious || f.Kind == anomaly.KeyUnknown.String()):
			obstacle = f.Message
		}
	}
	switch {
	case v.Retired:
		v.Verdict, v.Reason = Unknown, "The host has been retired."
	case obstacle != "" || doubt != "":
		v.Verdict, v.Reason = Unknown, cmp.Or(obstacle, doubt)
	case waived:
		v.Verdict, v.ValidUntil, v.Reason = Trusted, until.Truncate(time.Millisecond).UTC(), "A fresh quote attests the host's log, and its serious findings are waived."
	default:
		v.Verdict, v.Reason = Trusted, "A fresh quote attests the host's log, and nothing serious was found."
	}
}
