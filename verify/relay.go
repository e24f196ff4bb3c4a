package verify

import (
	"github.com/imaflow/imaflow/verify/internal/anomaly"
	"github.com/imaflow/imaflow/verify/internal/appraise/boots"
	"github.com/imaflow/imaflow/verify/internal/appraise/devices"
	"github.com/imaflow/imaflow/verify/internal/appraise/files"
	"github.com/imaflow/imaflow/verify/internal/appraise/livestatus"
	"github.com/imaflow/imaflow/verify/internal/attest"
	"github.com/imaflow/imaflow/verify/internal/finding"
)

// A relay hands the rows of the core and the appraisers to an Observer. The public types are copies
// of theirs, not aliases, so that go doc shows them and apidiff holds them to the last release.
type relay struct {
	out Observer

	// The frequent rows live here, so that they are not allocated.
	event       Event
	measurement Measurement
	device      DeviceState
	watermark   Watermark
}

var _ interface {
	attest.Output
	attest.FindingOutput
	attest.EnrolmentOutput
	devices.Output
	boots.Output
	boots.Requester
	files.Output
	livestatus.Output
} = (*relay)(nil)

func (r *relay) to(out Observer) *relay {
	r.out = out
	return r
}

func (r *relay) Event(e *devices.Event) {
	to := &r.event
	to.Origin, to.Record, to.PCR, to.Name, to.Payload = Origin(e.Origin), e.Record, e.PCR, e.Name, e.Payload
	to.DM, to.DigestOK = e.DM, e.DigestOK
	// Copied whole, the hash would wait for the separate write of its flag.
	to.TableHash.Sum = e.TableHash.Sum
	to.TableHash.Set = e.TableHash.Set
	r.out.Event(to)
}

func (r *relay) Measurement(m *attest.Measurement) {
	r.measurement = Measurement{Origin(m.Origin), m.Record, m.PCR, m.Template, m.Content, m.Violation, m.DigestOK}
	r.out.Measurement(&r.measurement)
}

func (r *relay) Device(d *devices.DeviceState) {
	r.device.set(d)
	r.out.Device(&r.device)
}

func (to *DeviceState) set(d *devices.DeviceState) {
	to.Origin, to.ID, to.Record, to.PCR, to.ValidBefore = Origin(d.Origin), d.ID, d.Record, d.PCR, d.ValidBefore
	to.Name, to.UUID, to.Major, to.Minor = d.Name, d.UUID, d.Major, d.Minor
	to.Present, to.Certain, to.Merged = d.Present, d.Certain, d.Merged
	to.ActiveHash, to.Complete, to.NumTargets, to.Targets = d.ActiveHash, d.Complete, d.NumTargets, d.Targets
	to.InactiveHash, to.Candidates = d.InactiveHash, d.Candidates
}

func (r *relay) Watermark(w *attest.Watermark) {
	r.watermark = Watermark{Origin(w.Origin), w.PCR, w.Record}
	r.out.Watermark(&r.watermark)
}

func (r *relay) Anomaly(a *anomaly.Anomaly) { r.out.Anomaly(new(anomalyOf(a))) }

func (r *relay) Resend(host, bootID string) { r.out.Resend(host, bootID) }

func (r *relay) Finding(f *finding.Finding) {
	if out, ok := r.out.(FindingObserver); ok {
		out.Finding(new(findingOf(f)))
	}
}

func (r *relay) WantOffer(host string) {
	if out, ok := r.out.(EnrolmentObserver); ok {
		out.WantOffer(host)
	}
}

func (r *relay) Enrolment(e *Enrolment) {
	if out, ok := r.out.(EnrolmentObserver); ok {
		out.Enrolment(e)
	}
}

func (r *relay) WantFirmwareLog(host, bootID string) {
	if out, ok := r.out.(FirmwareLogRequester); ok {
		out.WantFirmwareLog(host, bootID)
	}
}

func (r *relay) Boot(b *boots.Row) {
	if out, ok := r.out.(BootObserver); ok {
		out.Boot(&Boot{Origin(b.Origin), b.Revision, b.Quoted, b.Summary})
	}
}

func (r *relay) FileFailure(f *files.Failure) {
	if out, ok := r.out.(FileObserver); ok {
		out.FileFailure(&FileFailure{
			Origin: Origin(f.Origin), Record: f.Record, PCR: f.PCR, Rule: f.Rule, Kind: f.Kind, Reason: f.Reason,
			Name: f.Name, Algorithm: f.Algorithm, Digest: f.Digest, Cleared: f.Cleared,
		})
	}
}

func (r *relay) LiveStatus(s *livestatus.Row) {
	if out, ok := r.out.(LiveObserver); ok {
		out.LiveStatus(&LiveStatus{Origin(s.Origin), s.Devices})
	}
}

// convertAll never returns nil, so that JSON shows an empty list.
func convertAll[From, To any](list []From, convert func(*From) To) []To {
	converted := make([]To, len(list))
	for i := range list {
		converted[i] = convert(&list[i])
	}
	return converted
}
