package attest

import (
	"bytes"
	"cmp"
	"encoding/hex"
	"errors"
	"time"

	"github.com/imaflow/imaflow/decode/ek"
	"github.com/imaflow/imaflow/verify/internal/millis"
	"github.com/imaflow/imaflow/verify/internal/quote"
	"github.com/imaflow/imaflow/verify/internal/wire"
)

// A pending host proves its keys again after pendingRefresh, which shows that it is still there.
// One that has missed two turns no longer keeps another TPM from waiting under its name.
const (
	pendingRefresh = time.Hour
	pendingLapse   = 2 * pendingRefresh
)

// proveWithin is how long the sender of another key has to enrol it. It outlasts a whole fleet's challenges.
const proveWithin = 10 * time.Minute

// EnrolmentState says whether the keys that a host has proved count.
type EnrolmentState string

// The states of an enrolment. It is empty for a host that has proved no keys.
const (
	// Enrolled: operators have given this host this endorsement key, so its attestation key attests.
	Enrolled EnrolmentState = "enrolled"
	// AwaitingApproval: operators have given this host no endorsement key.
	AwaitingApproval EnrolmentState = "pending"
	// Revoked: operators have given it another, have retired it while it waited, or now demand a certificate.
	Revoked EnrolmentState = "revoked"
)

// Enrolment says that a host has shown an attestation key to be in the TPM of an endorsement key.
type Enrolment struct {
	Host string
	// Version is as in HostStatus.
	Version uint64
	State   EnrolmentState
	EK      ek.Fingerprint
	// KeyFingerprint is the attestation key's, in hex.
	KeyFingerprint string
	// Certified means that the endorsement key's certificate chained to a root.
	Certified bool
	// Time is when the host last proved it.
	Time time.Time
}

// EnrolmentOutput is an Output that takes part in enrolment.
type EnrolmentOutput interface {
	// WantOffer asks that the host offer its keys.
	WantOffer(host string)
	// Enrolment is called with each change.
	Enrolment(*Enrolment)
}

// EnrolmentLayout reads the one section that is the core's own. Most hosts have none.
var EnrolmentLayout = Layout{Tag: enrolmentTag, NewHostSection: func() Section { return new(enrolment) }}

const enrolmentTag Tag = 32

// A binding is a pair of keys that a host has proved. They are only ever replaced together.
type binding struct {
	ek ek.Fingerprint
	// public is the attestation key's TPM2B_PUBLIC, or nil if there is no binding.
	public    []byte
	certified bool
	proved    millis.Time
	// lineage is the first attestation key under this endorsement key, and stands for the later ones.
	// Root can make a new one unaided, which must neither pass for a reboot nor reset the TPM's clock.
	lineage quote.Fingerprint

	// key is public parsed, with lineage for its fingerprint. ownFingerprint is its real one, in hex.
	key            *quote.Key
	ownFingerprint string
}

// enrolment is what a host's state holds of its endorsement key.
type enrolment struct {
	binding
	state EnrolmentState
	// signer is the fingerprint of the last accepted quote's key, in hex, if a binding gave that key.
	signer string
	// refusals identifies the last few that were reported.
	refusals []uint64
	// asideBoot is the last boot of which a message was set aside.
	asideBoot string
	// proofDue is when such a message is reported, unless a key is proved or refused first. It is zero if none waits.
	proofDue millis.Time
}

// enrolment returns nil for a host that has never offered its keys.
func (h *Host) enrolment() *enrolment {
	e, _ := h.Sections.Get(enrolmentTag).(*enrolment)
	return e
}

func (h *Host) ensureEnrolment() *enrolment {
	e := h.enrolment()
	if e == nil {
		e = new(enrolment)
		h.Sections.Add(enrolmentTag, e)
	}
	return e
}

func (e *enrolment) bound() bool { return e != nil && e.public != nil }

// withdrawn reports whether the key of the last accepted quote has lost its endorsement.
func (e *enrolment) withdrawn() bool { return e != nil && e.signer != "" && e.state != Enrolled }

func (h *Host) hasEK() bool { return h.ek != ek.Fingerprint{} }

// attestationKey returns nil if there is no binding.
func (b *binding) attestationKey() *quote.Key {
	if b.key == nil && b.public != nil {
		if b.key, _ = quote.ParseEnrolledKey(b.public); b.key != nil {
			b.ownFingerprint, b.key.Fingerprint = hex.EncodeToString(b.key.Fingerprint[:]), b.lineage
		}
	}
	return b.key
}

// endorsedKey reports whether an endorsement key decides which key the host has. That may be none.
func (h *Host) endorsedKey() (key *quote.Key, decides bool) {
	e := h.enrolment()
	if e != nil && e.state == Enrolled {
		return e.attestationKey(), true
	}
	return nil, h.hasEK() || e.bound()
}

// noteSigner is called with the key of each accepted quote.
func (h *Host) noteSigner(key *quote.Key) {
	switch e := h.enrolment(); {
	case e == nil:
	case key == e.key:
		e.signer = e.ownFingerprint
	default:
		e.signer = ""
	}
}

// forgetBinding lets any TPM that operators allow take the host's place.
func (v *Visit) forgetBinding() {
	if e := v.Host.enrolment(); e != nil {
		e.binding, e.refusals, e.proofDue = binding{}, nil, 0
	}
}

// applyEK compares the host's binding with what operators now say.
func (v *Visit) applyEK() {
	h, e := v.Host, v.Host.enrolment()
	if e == nil && !h.hasEK() {
		return
	}
	changed := e != nil && e.state != v.stateOf(e)
	if changed {
		v.reportEnrolment(e)
	}
	firstUse := h.proven != nil && !h.signerEnrolled && h.hasEK()
	if e.withdrawn() || firstUse {
		h.trust.vouchedUntil, h.fresh = 0, false
	}
	// An operator's word need not wait for the host's next quote.
	if v.Batch == nil && (changed || firstUse || h.hasEK() && e != nil && e.state != Enrolled) {
		v.wantOffer()
	}
}

func (v *Visit) stateOf(e *enrolment) EnrolmentState {
	switch h := v.Host; {
	case !e.bound():
		return ""
	case v.engine.config.RequireEKCertificate && !e.certified:
		return Revoked
	case h.hasEK() && h.ek == e.ek:
		return Enrolled
	case h.hasEK() || h.Findings.Terms.Retired != 0:
		return Revoked
	default:
		return AwaitingApproval
	}
}

// reportEnrolment brings the state up to date, and gives it to the output.
func (v *Visit) reportEnrolment(e *enrolment) {
	e.state = v.stateOf(e)
	if out, ok := v.Out.(EnrolmentOutput); ok {
		e.attestationKey()
		out.Enrolment(&Enrolment{
			Host: v.Host.id, Version: v.Host.version, State: e.state,
			EK: e.ek, KeyFingerprint: e.ownFingerprint, Certified: e.certified, Time: e.proved.UTC(),
		})
	}
}

func (v *Visit) wantOffer() {
	if out, ok := v.Out.(EnrolmentOutput); ok {
		out.WantOffer(v.Host.id)
	}
}

// seekKey is called for a quote that there is no key for. It reports whether the host is about to
// enrol, so that nobody needs to be told.
func (v *Visit) seekKey() (underWay bool) {
	b, e := v.Batch, v.Host.enrolment()
	if b.KeyUnusable != nil || v.Host.Findings.Terms.Retired != 0 {
		return false
	}
	waiting := e.bound() && e.state == AwaitingApproval && bytes.Equal(b.OfferedKey, e.public) && v.Now.Since(e.proved) < pendingRefresh
	if !waiting {
		v.wantOffer()
	}
	return v.Host.hasEK() && b.OfferedKey != nil && (e == nil || len(e.refusals) == 0)
}

// setAside reports whether the batch says that it is by another key than the host has proved. It is
// then a stranger's, which must change nothing, or that of a host which has yet to enrol its new key.
func (v *Visit) setAside() bool {
	b, h := v.Batch, v.Host
	e := h.enrolment()
	switch {
	case e == nil || b.Key != nil || b.KeyUnusable != nil:
		return false
	case e.bound() && h.hasEK() && b.OfferedKey != nil && !bytes.Equal(b.OfferedKey, e.public):
		e.asideBoot, e.proofDue = b.BootID, cmp.Or(e.proofDue, v.Now.Add(proveWithin))
		v.wantOffer()
		return true
	case e.asideBoot != b.BootID:
		return false
	case h.OpensGap(b.BootID, b.FirstRecord):
		// The gap is of our making, and no anomaly.
		v.Out.Resend(h.id, b.BootID)
		return true
	default:
		e.asideBoot = ""
		return false
	}
}

// checkUnproved reports a sender whose messages were set aside, and who has not enrolled its key since.
func (v *Visit) checkUnproved() (changed bool) {
	e := v.Host.enrolment()
	if e == nil || e.proofDue == 0 || v.Now < e.proofDue {
		return false
	}
	at := v.at(e.proofDue)
	at.Stream, at.bootID, e.proofDue = nil, e.asideBoot, 0
	if v.Host.Findings.Terms.Retired == 0 {
		at.refuse(new(Offer), errors.New("messages came by another key, which their sender did not prove to be in the host's TPM, so they were set aside"))
	}
	return true
}

// Size implements Section.
func (e *enrolment) Size() int {
	const withParsedKey = 640
	return withParsedKey + len(e.public) + len(e.asideBoot)
}

// Encode implements Section.
func (e *enrolment) Encode(w *wire.Writer) {
	if w.Bytes(e.public); e.bound() {
		w.Fixed(e.ek[:])
		w.Fixed(e.lineage[:])
		w.Flags(e.certified)
		w.Int(int64(e.proved))
	}
	w.String(string(e.state))
	w.String(e.signer)
	w.String(e.asideBoot)
	w.Uints(e.refusals)
	w.Int(int64(e.proofDue))
}

// Decode implements Section.
func (e *enrolment) Decode(r *wire.Reader) {
	if public := r.Bytes(); len(public) > 0 {
		e.public = bytes.Clone(public)
		copy(e.ek[:], r.Fixed(len(e.ek)))
		copy(e.lineage[:], r.Fixed(len(e.lineage)))
		r.Flags(&e.certified)
		e.proved = millis.Time(r.Int())
	}
	e.state, e.signer, e.asideBoot, e.refusals = EnrolmentState(r.Text()), r.Text(), r.Text(), r.Uints()
	e.proofDue = millis.Time(r.Int())
}
