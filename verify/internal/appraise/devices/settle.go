package devices

import (
	"slices"

	"github.com/imaflow/imaflow/verify/internal/anomaly"
	"github.com/imaflow/imaflow/verify/internal/attest"
	"github.com/imaflow/imaflow/verify/internal/device"
	"github.com/imaflow/imaflow/verify/internal/finding"
	"github.com/imaflow/imaflow/verify/internal/pcr"
	"github.com/imaflow/imaflow/verify/internal/policy"
)

// A settler says what has become of each of a host's findings, given its attested devices.
type settler struct {
	visit   *attest.Visit
	judge   *policy.Judge
	devices []device.View
	// wholeHost is what the whole-host rules find, whether or not a grace holds it back.
	wholeHost []policy.Finding
	// judgeAgain means that findings may be from another policy.
	judgeAgain bool

	byName  map[string][]*device.View
	renewed []anomaly.Cause
}

func newSettler(v *attest.Visit, judge *policy.Judge, devices []device.View, wholeHost []policy.Finding, judgeAgain bool) *settler {
	return &settler{visit: v, judge: judge, devices: devices, wholeHost: wholeHost, judgeAgain: judgeAgain}
}

// settle returns the causes to raise in place of those that are now another rule's, or of another severity.
func (s *settler) settle() []anomaly.Cause {
	s.visit.Settle(func(c *finding.Case, e *finding.Entry) finding.Outcome {
		switch {
		case s.judgeAgain && e.Kept != nil && s.withdraw(c, e):
			return finding.NoBreach
		case e.Basis == finding.Lasting:
			return s.condition(c, e)
		case c.Device == "" || c.Clipped() || e.Basis != finding.Attested || e.Kind == anomaly.StateInconsistent:
			return finding.Unchanged
		case s.stands(c, e):
			return finding.Holds
		default:
			return finding.Gone
		}
	})
	return s.renewed
}

// withdraw reports whether the policy no longer finds that entry in the entry's own evidence.
func (s *settler) withdraw(c *finding.Case, e *finding.Entry) bool {
	found, ok := s.judge.Again(e.Kept)
	if !ok || slices.ContainsFunc(found, func(f policy.Finding) bool { return isOf(&f, c, e) && anomaly.Severity(f.Severity) == e.Severity }) {
		return false
	}
	found = slices.DeleteFunc(found, func(f policy.Finding) bool { return kindOf(&f) != e.Kind })
	if len(found) > 0 && (e.Basis != finding.Attested || !s.visit.Stream.Holds(e)) {
		// Raised now, it would rest on another log than its own.
		return false
	}
	for i := range found {
		renewed := causeOf(&found[i])
		renewed.Record, renewed.Attested, renewed.PCR, renewed.Kept = e.Record, true, pcr.IMA, e.Kept
		renewed.Quiet, renewed.Restates = true, true
		s.renewed = append(s.renewed, renewed)
	}
	return true
}

func isOf(f *policy.Finding, c *finding.Case, e *finding.Entry) bool {
	return kindOf(f) == e.Kind && c.About(finding.Subject{Device: f.Device, Rule: f.Rule})
}

// condition ends one that the rules no longer find, or find with another severity.
func (s *settler) condition(c *finding.Case, e *finding.Entry) finding.Outcome {
	if slices.ContainsFunc(s.wholeHost, func(f policy.Finding) bool {
		return isOf(&f, c, e) && anomaly.Severity(f.Severity) == e.Severity
	}) {
		return finding.Holds
	}
	return finding.Gone
}

// stands reports whether the log still shows an entry's cause.
func (s *settler) stands(c *finding.Case, e *finding.Entry) bool {
	devices := s.named(c.Device)
	switch {
	case e.Kind == anomaly.UnknownTable || e.Kind == anomaly.TableIncomplete:
		return slices.ContainsFunc(devices, func(d *device.View) bool { return hasGap(d.Active) || hasGap(d.Inactive) })
	case slices.ContainsFunc(s.wholeHost, func(f policy.Finding) bool { return isOf(&f, c, e) }):
		return true
	default:
		return s.judge.Stands(&policy.Finding{Kind: e.Kind.String(), Rule: c.Rule, Device: c.Device, Wanted: e.Wanted}, devices)
	}
}

func hasGap(t *device.TableView) bool {
	return t != nil && (!t.Complete || slices.ContainsFunc(t.Targets, func(row device.TargetView) bool { return row.Truncated }))
}

// named returns the devices that have or have had a name, or may have taken it unseen.
func (s *settler) named(name string) []*device.View {
	if s.byName == nil {
		s.byName = map[string][]*device.View{}
		for i := range s.devices {
			for _, known := range s.devices[i].Names {
				s.byName[known] = append(s.byName[known], &s.devices[i])
			}
		}
	}
	return s.byName[name]
}
