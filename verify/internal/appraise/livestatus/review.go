package livestatus

import (
	"slices"

	"github.com/imaflow/imaflow/verify/internal/anomaly"
	"github.com/imaflow/imaflow/verify/internal/attest"
	"github.com/imaflow/imaflow/verify/internal/device"
	"github.com/imaflow/imaflow/verify/internal/finding"
	"github.com/imaflow/imaflow/verify/internal/policy"
)

// source keeps the causes that a report shows apart from the log's, so that it clears none of those.
const source = "live status"

// Devices is what this appraiser needs of the appraiser of devices.
type Devices interface {
	// History returns every device, and whether tables have been forgotten or missed.
	History(v *attest.Visit) (views []device.View, lossy bool)
	Judge(h *attest.Host) *policy.Judge
	Large(s *attest.Stream) bool
}

// reviewer is what the two appraisers share.
type reviewer struct{ devices Devices }

// Records implements attest.Appraiser.
func (*reviewer) Records(*attest.Visit, attest.Records) {}

// Lapsed implements attest.Appraiser. Live status is optional, so it is never overdue.
func (*reviewer) Lapsed(*attest.Visit, attest.Lapse) {}

func (r *reviewer) logOf(v *attest.Visit) Log {
	views, lossy := r.devices.History(v)
	return Log{Devices: views, Records: v.Stream.Len(), Lossy: lossy}
}

// review raises what the statuses show, resolves what they no longer do, and returns them as rows.
func (r *reviewer) review(v *attest.Visit, statuses []Status) []Device {
	judge, devices := r.devices.Judge(v.Host), make([]Device, len(statuses))
	m := memoryOf(v.Stream)
	var standing []uint64
	unresolved := make(map[subject]bool)
	for i := range statuses {
		s := &statuses[i]
		if name, _ := s.identity(); s.State == Unsettled || s.State == Unlogged {
			// Such a status does not disagree with the log, but does not agree with it either.
			unresolved[subject{anomaly.LiveMismatch, string(name)}] = true
		}
		for _, f := range s.appraise(judge) {
			c := causeOf(&f)
			unresolved[subject{c.Kind, c.Device}] = true
			if standing = append(standing, c.Key()); !slices.Contains(m.standing, c.Key()) {
				v.Raise(c)
			}
		}
		devices[i] = s.Device
	}
	m.standing = standing[:min(len(standing), maxSuspects)]
	v.Settle(func(c *finding.Case, e *finding.Entry) finding.Outcome {
		if e.Basis == finding.Lasting && !unresolved[subject{e.Kind, c.Device}] {
			return finding.Gone
		}
		return finding.Unchanged
	})
	return devices
}

// subject is what a finding is about. A device's name is too short for a finding to clip it.
type subject struct {
	kind   anomaly.Kind
	device string
}

func causeOf(f *policy.Finding) anomaly.Cause {
	kind, _ := anomaly.KindNamed(f.Kind) // Only built-in rules are applied.
	details := map[string]string{"source": source, "found": f.Found, "wanted": f.Wanted}
	if f.Rule != "" {
		details["rule"] = f.Rule
	}
	// No copy of the log can disprove it: only a later report or a reboot ends it.
	return anomaly.Cause{
		Kind: kind, Severity: anomaly.Severity(f.Severity), Device: f.Device, Message: f.Message, Details: details,
		Which: source + "\x00" + f.Found, Lasts: true,
	}
}
