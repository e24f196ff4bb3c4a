package attest

import (
	"cmp"
	"slices"

	"github.com/imaflow/imaflow/verify/internal/anomaly"
	"github.com/imaflow/imaflow/verify/internal/finding"
	"github.com/imaflow/imaflow/verify/internal/millis"
	"github.com/imaflow/imaflow/verify/internal/pcr"
)

// CarriedOver reports whether the host's state was written by version 1, and awaits Adopt.
func (h *Host) CarriedOver() bool { return h.trust.carriedOver }

// Adopt makes findings of the anomalies that version 1 stored for the boots that the host still
// follows. It raises none of them again. owner gives the appraiser that would report a kind now,
// and whether that is a condition.
func (e *Engine) Adopt(h *Host, stored []anomaly.Anomaly, owner func(anomaly.Kind) (Tag, bool)) {
	if !h.trust.carriedOver {
		return
	}
	// The order of a query must not decide which evidence is merged.
	stored = slices.SortedFunc(slices.Values(stored), func(a, b anomaly.Anomaly) int {
		return cmp.Or(a.Time.Compare(b.Time), cmp.Compare(a.Record, b.Record), cmp.Compare(a.ID, b.ID))
	})
	for i := range stored {
		a := &stored[i]
		kind, known := anomaly.KindNamed(a.Kind)
		s := h.stream(a.BootID)
		if !known || s == nil || isCondition(kind) && !h.stillHas(kind, s) {
			continue
		}
		v := &Visit{engine: e, Host: h, Stream: s, Now: millis.Of(a.Time)}
		c := anomaly.Cause{
			Kind: kind, Severity: a.Severity, Record: a.Record, Message: a.Message, Details: a.Details, Evidence: a.Details["found"],
			Attested: a.Attested, InPCR: a.Stream != 0, PCR: a.PCR,
		}
		if kind == anomaly.Violation {
			c.AsOf, c.PCR = true, pcr.IMA
		}
		v.appraiser, c.Lasts = owner(kind)
		if at := slices.IndexFunc(h.streams, func(s *Stream) bool { return s.id == a.Stream }); at >= 0 {
			v.Stream = h.streams[at]
		} else if !a.Attested && (a.Stream != 0 || v.appraiser != 0) {
			// Its stream has been given up, or it was a judgement that the appraiser makes again.
			v.Stream = nil
		}
		h.Findings.Note(h.id, finding.Subject{Device: a.Device, Rule: a.Details["rule"]}, v.entryFor(&c), false)
	}
	h.trust.carriedOver = false
}

// stillHas reports whether the state of version 1 says that a condition holds.
func (h *Host) stillHas(k anomaly.Kind, s *Stream) bool {
	switch k {
	case anomaly.HostSilent:
		return h.silent || h.returned
	case anomaly.LogGap:
		return s.Broken()
	case anomaly.NoTPM:
		return s.noTPM
	case anomaly.Unattested:
		return h.overdue || s.cannotAttest
	default:
		return s.raised.Has(k)
	}
}
