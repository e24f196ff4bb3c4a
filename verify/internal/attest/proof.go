package attest

import (
	"crypto"
	"fmt"
	"math/bits"

	"github.com/imaflow/imaflow/verify/internal/anomaly"
	"github.com/imaflow/imaflow/verify/internal/millis"
	"github.com/imaflow/imaflow/verify/internal/pcr"
)

// A Proof is what an accepted quote has shown. It is valid during its visit.
type Proof struct {
	// Records is the length of the prefix of the stream that the quote covers.
	Records uint64
	// Quote is the quote, with the key that signed it.
	Quote *Quote
	// Fresh means that it was made over a recent beacon.
	Fresh bool
	// Previous is when the stream was last attested, or zero if it was not the host's proven one.
	Previous millis.Time

	// madeAfter is a time before which the quote cannot have been made, or zero if it may be of any age.
	madeAfter millis.Time
	// repeated: it is the quote that the generation before this one rested on.
	repeated bool
	// whole: the stream is not broken, and the quote covers every PCR that the prefix names.
	whole bool
	// weak: it is no stronger than SHA-1.
	weak bool
}

// Value returns the value that the quote signs for a PCR, or nil if it does not select that PCR.
func (p *Proof) Value(bank crypto.Hash, index uint32) []byte {
	return p.Quote.visit.engine.matcher.Value(bank, index)
}

// attest raises the watermarks that a match allows, and makes the stream the host's proven one.
func (q *Quote) attest(match pcr.Match) *Proof {
	v := q.visit
	h, s := v.Host, v.Stream
	v.LearnFrom(match)
	before := s.Replay.Attested()
	uncovered := s.Replay.Attest(match)
	progress := s.Replay.Attested() != before
	if progress {
		v.reportWatermarks(match.Records)
	}
	q.proof = Proof{Records: match.Records, Quote: q, Fresh: q.isFresh()}
	if s == h.proven {
		q.proof.Previous = h.lastQuote
	}
	// A new generation that rests on the last one's quote makes it no younger.
	if q.proof.repeated = h.proven != nil && h.proven.lastQuote == q.id(); !q.proof.repeated {
		h.lastQuote = v.Now
	}
	q.proof.madeAfter, q.proof.whole = q.madeAfter(), uncovered == 0 && !s.Broken()
	v.vouch(&q.proof)
	s.lastQuote, s.noTPM, s.cannotAttest = q.id(), false, false
	s.raised.Forget(anomaly.QuoteInvalid, anomaly.KeyUnknown, anomaly.TPMClockRegressed)
	h.prove(s, q.Key, q.Clock)
	h.Findings.Cover(s.id, h.boot(), s.Replay.AttestedTo)
	silentAfter := v.engine.config.SilentAfter
	h.fresh, h.returned = q.proof.Fresh, silentAfter > 0 && v.Now.Since(h.lastQuote) >= silentAfter
	if uncovered != 0 {
		q.CannotAttest(uncoveredMessage(uint32(bits.TrailingZeros64(uncovered))))
	} else if !h.returned {
		s.raised.Forget(anomaly.Unattested)
		v.quoted(progress)
	}
	v.checkAggregate(match.Records)
	q.checkBankStrength(match)
	return &q.proof
}

func uncoveredMessage(index uint32) string {
	if pcr.Attestable&(1<<index) == 0 {
		return fmt.Sprintf("The log has records in PCR %d, which software can reset, so they are never attested. If the IMA policy does not send records there, someone has added them.", index)
	}
	return fmt.Sprintf("The log has records in PCR %d, which the quote leaves out, so they are not attested. Quote that PCR too; if the IMA policy does not use it, someone has added them.", index)
}

func (q *Quote) checkBankStrength(match pcr.Match) {
	q.proof.weak = match.Padded != 0 || q.RestsOnSHA1(q.visit.Stream.Replay.Banks())
	switch {
	case !q.proof.weak:
		q.visit.Stream.raised.Forget(anomaly.WeakBank)
	case match.Padded != 0:
		q.ReportPadded(match.Padded)
	case !q.visit.Raised(anomaly.WeakBank):
		q.visit.RaiseOnce(RestsOnSHA1)
	}
}

// RestsOnSHA1 is the cause for a good quote that is no stronger than SHA-1.
var RestsOnSHA1 = anomaly.Cause{
	Kind: anomaly.WeakBank, Record: 1, Attested: true,
	Message: "The quote rests on SHA-1 alone, in which collisions can be made. Quote a SHA-256 bank with a key that signs with SHA-256.",
}

// ReportPadded reports the banks that matched as padded SHA-1.
func (q *Quote) ReportPadded(banks pcr.Banks) {
	if q.visit.Stream.raised.Has(anomaly.WeakBank) {
		return
	}
	q.visit.RaiseOnce(anomaly.Cause{
		Kind: anomaly.WeakBank, Record: 1, Attested: q.Key != nil, Details: map[string]string{"banks": banks.String()},
		Message: fmt.Sprintf("The kernel extends bank %s with padded SHA-1, so it is no stronger than SHA-1. Build that hash into the kernel, or rely on another bank.", banks),
	})
}
