package attest

import (
	"cmp"

	"github.com/imaflow/imaflow/verify/internal/millis"
	"github.com/imaflow/imaflow/verify/internal/wire"
)

// trust is what a host's verdict needs besides its findings.
type trust struct {
	// vouchedUntil is when the last accepted quote stops being fresh, or zero if it never was.
	vouchedUntil millis.Time
	// shownUntil is the ValidUntil of a verdict that does not expire.
	shownUntil millis.Time
	// judged and waiting have a bit for each appraiser that said so of the proven stream.
	judged, waiting uint64
	// policy and standing are the fingerprints of those under which they said it.
	policy, standing uint64
	// carriedOver: the host's state is from version 1, and its anomalies have yet to become findings.
	carriedOver bool
}

// madeAfter returns a time before which a quote cannot have been made, or zero if it is not fresh.
func (q *Quote) madeAfter() millis.Time {
	v := q.visit
	switch {
	case q.isFresh():
		// A processor's clock may be ahead, and a quote that is sent again is no younger than it was.
		return min(millis.Of(v.Batch.BeaconTime), v.Host.lastQuote)
	case v.Batch.Beacon || !v.engine.config.TrustPlainNonces:
		return 0
	case q.proof.repeated && v.Host.trust.vouchedUntil == 0:
		return 0
	default:
		return v.Host.lastQuote
	}
}

// vouch notes for how long an accepted quote lets the host be trusted.
func (v *Visit) vouch(proof *Proof) {
	h, config := v.Host, &v.engine.config
	until := h.lastQuote.Add(config.VerdictTTL)
	switch {
	case proof.madeAfter == 0:
		until = 0
	case proof.Fresh:
		until = min(until, millis.Of(v.Batch.BeaconTime).Add(config.MaxBeaconAge))
	}
	if proof.repeated {
		// The sender says whether a nonce was a beacon's, so the same quote must not gain time.
		until = min(until, h.trust.vouchedUntil)
	}
	h.trust.vouchedUntil = until
}

// askProgress notes how far each appraiser has judged the proven stream.
func (v *Visit) askProgress() {
	h, stream := v.Host, v.Stream
	t := &h.trust
	t.judged, t.waiting, t.policy, t.standing = 0, 0, v.engine.Basis, h.standing
	if heard := cmp.Or(h.lastSeen, h.expected); heard != 0 {
		t.shownUntil = heard.Add(v.engine.config.VerdictTTL)
	}
	if v.Stream = h.proven; v.Stream != nil {
		for _, a := range v.engine.appraisers {
			switch a.Progress(v) {
			case Judged:
				t.judged |= 1 << a.Tag()
			case Waiting:
				t.waiting |= 1 << a.Tag()
			}
		}
	}
	v.Stream = stream
}

// Assurance is the core's part of a verdict.
type Assurance struct {
	// Doubt says what keeps the host from being trusted, whatever its findings. It is empty if nothing does.
	Doubt string
	// Until is when the host must have quoted again.
	Until millis.Time
	// ShownUntil stands in for Until in a verdict that does not expire.
	ShownUntil millis.Time
	// Judged and Waiting have a bit for the tag of each appraiser with that progress.
	Judged, Waiting uint64
	Basis           uint64
	Unpinned        millis.Time
	// Stranger means that no message has named the host, and the inventory does not either.
	Stranger bool
}

// Assurance returns the core's part of the host's verdict.
func (h *Host) Assurance() Assurance {
	t := &h.trust
	return Assurance{
		Doubt: h.doubt(), Until: t.vouchedUntil, ShownUntil: t.shownUntil,
		Judged: t.judged, Waiting: t.waiting, Basis: t.policy ^ t.standing, Unpinned: h.unpinned, Stranger: h.unheard() && h.expected == 0,
	}
}

// unheard reports whether no message has named the host. The first gives it a version above any tick's.
func (h *Host) unheard() bool {
	return h.lastSeen == 0 && h.version>>(2*tickBits) == 0 && len(h.positions) == 0
}

func (h *Host) doubt() string {
	switch status := h.status(); {
	case h.unheard():
		return "The host has never reported."
	case h.current == nil:
		return "The host has sent no log."
	case status == Silent || h.returned:
		return "The host has been silent, and has given no new quote since."
	case status == Broken:
		return "The host's log has a gap or does not match its TPM, and has yet to be sent again."
	case h.proven == nil:
		return "No quote has attested the host's log."
	case h.enrolment().withdrawn():
		return "The endorsement key behind the host's last quote is no longer listed or approved for it."
	case h.current != h.proven:
		return "The host has started its log anew, and no quote has attested that yet."
	case status == Unattested:
		return "Some of the host's records have no quote, and none is coming in time."
	case h.trust.standing != h.standing:
		return "The host has yet to be judged under the present policy, labels and operators' actions."
	case h.Unsettled():
		// A worker with older state may have taken that message, and not know of a finding.
		return "A message for the host came on another partition, and it has given no new quote since."
	case h.trust.carriedOver:
		return "The host's anomalies from before the upgrade have yet to be judged."
	case h.unpinAt > h.unpinned, h.unpinned > h.lastQuote:
		return "An operator has had the host's key forgotten, and no quote has come since."
	case h.trust.vouchedUntil == 0:
		return "The host's last quote was not made over a recent beacon, so it may be of any age."
	default:
		return ""
	}
}

func (t *trust) encode(w *wire.Writer) {
	w.Flags(t.carriedOver)
	for _, n := range [...]uint64{uint64(t.vouchedUntil), uint64(t.shownUntil), t.judged, t.waiting, t.policy, t.standing} {
		w.Uint(n)
	}
}

func (t *trust) decode(r *wire.Reader) {
	r.Flags(&t.carriedOver)
	t.vouchedUntil, t.shownUntil = millis.Time(r.Uint()), millis.Time(r.Uint())
	t.judged, t.waiting, t.policy, t.standing = r.Uint(), r.Uint(), r.Uint(), r.Uint()
}
