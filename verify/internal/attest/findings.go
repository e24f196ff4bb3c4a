package attest

import (
	"encoding/binary"
	"slices"

	"github.com/imaflow/imaflow/verify/internal/anomaly"
	"github.com/imaflow/imaflow/verify/internal/finding"
)

// FindingOutput is an Output that wants each change of a finding.
type FindingOutput interface {
	Finding(*finding.Finding)
}

// isCondition reports whether a kind of the core's own is one that endConditions ends.
func isCondition(k anomaly.Kind) bool {
	switch k {
	case anomaly.HostSilent, anomaly.QuoteStale, anomaly.LogGap, anomaly.KeyUnknown, anomaly.NoTPM,
		anomaly.Unattested, anomaly.WeakBank, anomaly.RetiredHostReporting:
		return true
	default:
		return false
	}
}

// entryFor works out what a cause rests on.
func (v *Visit) entryFor(c *anomaly.Cause) finding.Entry {
	e := finding.Entry{
		Owner: uint8(v.appraiser), Kind: c.Kind, Severity: c.Severity, Basis: finding.Claimed, Record: c.Record, Seen: v.Now,
		Evidence: c.EvidenceID(), Kept: c.Kept, Message: c.Message, Found: c.Details["found"], Wanted: c.Details["wanted"],
	}
	s, onRecord := v.Stream, c.InPCR || c.AsOf
	switch {
	case isCondition(c.Kind):
		e.Basis, e.Evidence = finding.Lasting, 0
	case c.Lasts:
		e.Basis, e.Boot = finding.Lasting, v.Host.boot()
	case s == nil:
	case c.Attested || onRecord && c.Record <= s.Replay.AttestedTo(c.PCR):
		e.Basis, e.Stream, e.PCRs, e.Boot = finding.Attested, s.id, 1<<c.PCR, v.Host.boot()
	case onRecord:
		e.Basis, e.Stream, e.PCRs = finding.Unquoted, s.id, 1<<c.PCR
	case c.Kind == anomaly.QuoteInvalid, c.Kind == anomaly.MalformedBatch:
		// These are about a message, whoever reports them.
	case c.Kind == anomaly.TemplateRelabelled || v.appraiser != 0:
		e.Basis, e.Stream = finding.InLog, s.id
	}
	return e
}

// boot is that of the host's last accepted quote.
func (h *Host) boot() finding.Boot {
	return finding.Boot{Signer: binary.BigEndian.Uint64(h.signer[:]), Resets: h.clock.Resets}
}

// Settle asks the appraiser that calls it about each entry that it has raised for this host, in
// any stream. The callback must not raise anything.
func (v *Visit) Settle(ask func(*finding.Case, *finding.Entry) finding.Outcome) {
	v.Host.Findings.Settle(uint8(v.appraiser), ask)
}

// Holds reports whether an entry was raised in this stream.
func (s *Stream) Holds(e *finding.Entry) bool { return e.Stream == s.id }

// ShowsRebootSince reports whether the quote is fresh, and of a later boot than an entry.
func (p *Proof) ShowsRebootSince(e *finding.Entry) bool {
	return p.madeAfter != 0 && p.Quote.visit.Host.boot().After(e.Boot)
}

// believe takes away the findings that an accepted quote shows to be over. It comes after the
// appraisers, so that a cause that the quoted records repeat stays open.
func (v *Visit) believe(proof *Proof) {
	h, s := v.Host, v.Stream
	// A quote covers every record that the host had made by then. Any other would wait for ever.
	if h.waitingSince != 0 && h.waitingSince < proof.madeAfter && !s.Covered() && (proof.Fresh || h.overdue) {
		s.resendWanted = true
	}
	if h.Findings.Empty() {
		return
	}
	v.endConditions(proof)
	if proof.madeAfter == 0 {
		return
	}
	vouching := finding.Vouching{Stream: s.id, Boot: h.boot(), After: proof.madeAfter, Whole: proof.whole}
	var refuted []uint64
	wantsResend := h.Findings.Vouch(vouching, func(stream uint64) { refuted = append(refuted, stream) })
	s.resendWanted = s.resendWanted || wantsResend
	// Its records have had their alerts, and will raise no more. So a host that sent them before it
	// made them true must not be able to have them attested now.
	for _, other := range slices.Clone(h.streams) {
		if slices.Contains(refuted, other.id) {
			h.close(other, false)
		}
	}
}

func (v *Visit) endConditions(proof *Proof) {
	h, s := v.Host, v.Stream
	v.end(func(k anomaly.Kind) bool {
		switch k {
		case anomaly.KeyUnknown, anomaly.NoTPM:
			return true
		case anomaly.HostSilent:
			return !h.returned
		case anomaly.QuoteStale:
			return proof.madeAfter != 0
		case anomaly.LogGap:
			return !s.Broken()
		case anomaly.Unattested:
			return !h.overdue && !h.returned && !s.cannotAttest
		case anomaly.WeakBank:
			return !proof.weak
		default:
			return false
		}
	})
}

// end ends the core's conditions of the kinds that are over.
func (v *Visit) end(over func(anomaly.Kind) bool) {
	v.Host.Findings.Settle(0, func(_ *finding.Case, e *finding.Entry) finding.Outcome {
		if e.Basis == finding.Lasting && over(e.Kind) {
			return finding.Gone
		}
		return finding.Unchanged
	})
}

// updateFindings brings the findings' states up to date, and reports whether any has changed.
func (v *Visit) updateFindings() bool {
	h := v.Host
	if h.Findings.Empty() {
		return false
	}
	h.Findings.Unfollow(func(id uint64) bool {
		return slices.ContainsFunc(h.streams, func(s *Stream) bool { return s.id == id })
	})
	return h.Findings.Update(v.Now, v.announceReopening)
}

// reportFindings gives the findings that have changed, under the host's present version.
func (v *Visit) reportFindings() {
	h := v.Host
	var report func(*finding.Finding)
	if out, ok := v.Out.(FindingOutput); ok {
		report = func(f *finding.Finding) {
			f.Host, f.Version = h.id, h.version
			out.Finding(f)
		}
	}
	h.Findings.Flush(v.Now, report)
}
