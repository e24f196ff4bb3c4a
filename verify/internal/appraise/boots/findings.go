package boots

import (
	"bytes"
	"cmp"
	"fmt"
	"slices"

	"github.com/imaflow/imaflow/verify/internal/anomaly"
	"github.com/imaflow/imaflow/verify/internal/attest"
	"github.com/imaflow/imaflow/verify/internal/boot"
	"github.com/imaflow/imaflow/verify/internal/bootrule"
	"github.com/imaflow/imaflow/verify/internal/finding"
	"github.com/imaflow/imaflow/verify/internal/pcr"
)

// atBoot is the record of a cause about the boot, so that its anomaly's id does not depend on when the log came.
const atBoot = 1

func missingLog(rules bootrule.Rules, unreadable error) anomaly.Cause {
	c := anomaly.Cause{
		Kind: anomaly.FirmwareLogMissing, Record: atBoot, Lasts: true, Which: "absent",
		Message: "There is no firmware log, so the boot rules cannot judge this host. Give its binary_bios_measurements, which a current agent sends. " +
			"If the host has none, boot it through UEFI and the kernel's EFI stub.",
		Details: map[string]string{},
	}
	if len(rules) > 0 {
		c.Details["rule"] = rules.Names()[0]
	}
	if unreadable != nil {
		c.Which, c.Details["reason"] = "unreadable", unreadable.Error()
		c.Message = fmt.Sprintf("The firmware log cannot be read, so the boot is not judged: %.300q. Give binary_bios_measurements exactly as the kernel does.", unreadable.Error())
	}
	return c
}

func ignoredLog(unreadable error) anomaly.Cause {
	return anomaly.Cause{
		Kind: anomaly.MalformedBatch, Severity: anomaly.Warning, Which: "firmware log", Details: map[string]string{"reason": unreadable.Error()},
		Message: fmt.Sprintf("A firmware log is ignored: %.300q. Send binary_bios_measurements exactly as the kernel gives it.", unreadable.Error()),
	}
}

// A review is what the rules make of a stream's boot as it is now known.
type review struct {
	rules  bootrule.Rules
	causes []anomaly.Cause
	// conclusive: the stream is the proven one, so conditions that are not among causes are over.
	conclusive bool

	// What follows is set if there is a log that could be judged.
	binding boot.Binding
	// identity is the same for every reading of one boot.
	identity []byte
	// matches: the last log that the host sent agrees with its quotes.
	matches      bool
	lacksCmdline bool
	// undecided names the rules that lack proof of something.
	undecided []string
}

func (r *review) judge(b boot.Binding) {
	r.binding, r.identity = b, b.Identity()
	for _, breach := range r.rules.Judge(b) {
		c := anomaly.Cause{
			Kind: anomaly.BootRuleViolated, Severity: cmp.Or(anomaly.Severity(breach.Severity), anomaly.High), Record: atBoot, PCR: pcr.IMA,
			Rule: breach.Rule, Message: breach.Message, Attested: b.Quoted, Kept: r.identity,
			Which:   fmt.Sprintf("%q %q %q", breach.Rule, breach.Component, breach.Found),
			Details: map[string]string{"rule": breach.Rule, "component": breach.Component, "found": breach.Found, "wanted": breach.Wanted},
		}
		if breach.NeedsCmdline || breach.Unproven {
			c.Lasts, c.Attested, r.undecided = true, false, append(r.undecided, breach.Rule)
		}
		if breach.NeedsCmdline {
			if r.lacksCmdline {
				continue
			}
			c.Kind, c.Severity, c.Rule, c.Which, r.lacksCmdline = anomaly.FirmwareLogMissing, anomaly.High, "", "cmdline", true
		}
		r.causes = append(r.causes, c)
	}
}

// dropConditions leaves out what is merely lacking, of a stream that may be anyone's.
func (r *review) dropConditions() {
	r.causes = slices.DeleteFunc(r.causes, func(c anomaly.Cause) bool { return c.Lasts })
}

// settle takes away the findings that no longer hold. It follows the raising of the causes.
func (r review) settle(v *attest.Visit) {
	v.Settle(func(c *finding.Case, e *finding.Entry) finding.Outcome {
		if r.ends(c, e, v.Stream.Holds(e)) {
			return finding.NoBreach
		}
		return finding.Unchanged
	})
}

func (r *review) ends(c *finding.Case, e *finding.Entry, ofThisStream bool) bool {
	isItsRule := func(name string) bool { return c.About(finding.Subject{Rule: name}) }
	switch {
	case e.Kind == anomaly.FirmwareLogMissing:
		return r.conclusive && !r.repeats(e)
	case e.Kind != anomaly.FirmwareLogMismatch && e.Kind != anomaly.BootRuleViolated:
		return false
	case e.Basis == finding.InLog && r.conclusive:
		// What was said of a log before its quote has now been said, or not, with the quote.
		return ofThisStream
	case e.Kind == anomaly.FirmwareLogMismatch:
		return e.Basis == finding.Lasting && r.conclusive && r.matches && answers(r.binding, e)
	case !slices.ContainsFunc(r.rules.Names(), isItsRule):
		return true
	case e.Basis == finding.Lasting:
		return r.conclusive && !r.repeats(e)
	case r.identity == nil || e.Basis == finding.Attested && !r.conclusive || slices.ContainsFunc(r.undecided, isItsRule):
		return false
	case e.Merged:
		return ofThisStream && !slices.ContainsFunc(r.causes, func(cause anomaly.Cause) bool { return isItsRule(cause.Rule) })
	}
	return bytes.Equal(e.Kept, r.identity) && !r.repeats(e)
}

func (r *review) repeats(e *finding.Entry) bool {
	return slices.ContainsFunc(r.causes, func(c anomaly.Cause) bool {
		return c.Kind == e.Kind && c.EvidenceID() == e.Evidence && cmp.Or(c.Severity, c.Kind.Severity()) == e.Severity
	})
}
