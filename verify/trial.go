package verify

import (
	"slices"
	"time"

	"github.com/imaflow/imaflow/verify/internal/anomaly"
	"github.com/imaflow/imaflow/verify/internal/appraise"
)

// Trial is what an engine's policy would make of one host.
type Trial struct {
	// Verdict is the host's under that policy.
	Verdict Verdict
	// Opened are the findings that would open, change severity or outgrow their waiver. Closed are
	// those that would be resolved.
	Opened, Closed []Finding
	// Undecided names what the host's state is not enough to judge: "devices", "boot" or "files".
	// It is "log" for a host that no quote has attested.
	Undecided []string
}

// Try reviews a host that was restored for the purpose, and reports nothing but the difference.
// The host must not be stored afterwards.
func (e *Engine) Try(h *Host, now time.Time) Trial {
	before := h.unresolved()
	e.Review(h, now, unheeding{})
	t := Trial{Verdict: h.Verdict().At(now), Undecided: appraise.Names(h.core.Assurance().Waiting)}
	if h.core.Proven() == nil {
		t.Undecided = []string{"log"}
	}
	for _, f := range t.Verdict.Findings {
		if f.Kind == anomaly.FirmwareLogMissing.String() {
			// The host has not been asked for it, so this is no news of the host.
			t.Undecided = slices.Compact(slices.Sorted(slices.Values(append(t.Undecided, "boot"))))
			continue
		}
		at := slices.IndexFunc(before, func(old Finding) bool { return old.ID == f.ID })
		if at < 0 || before[at].Severity != f.Severity || before[at].State != f.State && before[at].Evidence != f.Evidence {
			t.Opened = append(t.Opened, f)
		}
	}
	for _, old := range before {
		if !slices.ContainsFunc(t.Verdict.Findings, func(f Finding) bool { return f.ID == old.ID }) {
			old.State = FindingResolved
			t.Closed = append(t.Closed, old)
		}
	}
	return t
}

// unheeding is an Observer that drops everything.
type unheeding struct{}

func (unheeding) Event(*Event)             {}
func (unheeding) Measurement(*Measurement) {}
func (unheeding) Device(*DeviceState)      {}
func (unheeding) Watermark(*Watermark)     {}
func (unheeding) Anomaly(*Anomaly)         {}
func (unheeding) Resend(_, _ string)       {}
