package attest

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/imaflow/imaflow/decode/ek"
	"github.com/imaflow/imaflow/verify/internal/anomaly"
	"github.com/imaflow/imaflow/verify/internal/millis"
	"github.com/imaflow/imaflow/verify/internal/quote"
)

// maxRefusals is how many a host remembers, so that an agent which keeps trying raises one alert.
const maxRefusals = 8

// Offer is a host's claim that an attestation key and some endorsement keys are in its TPM.
type Offer struct {
	// Key is the attestation key's TPM2B_PUBLIC.
	Key []byte
	// EKs has the preferred one first.
	EKs []OfferedEK
	// Challenged is zero for a mere claim. The caller sets it, to the time of its challenge, when
	// the host has proved the claim for Key and its only EK by credential activation.
	Challenged time.Time
	// Err is why the caller could not use the message. It is shown to operators.
	Err error

	// Challenge is set by Round to the one of EKs that the host is now to prove, if any.
	Challenge *OfferedEK
	// Stranger is set with it if the proof would add a pending host.
	Stranger bool
}

// OfferedEK is an endorsement key in an Offer.
type OfferedEK struct {
	Fingerprint ek.Fingerprint
	// Certified means that its certificate chains to a root. If not, Uncertified may say why.
	Certified   bool
	Uncertified error
	// Owner is the host that operators have given it to, if any.
	Owner string
	// WaitingAs is a host that has proved it and waits for approval, if any.
	WaitingAs string
}

// takeOffer deals with a batch that is an offer, and reports whether it was one. Whatever it
// refuses leaves the host as it was.
func (v *Visit) takeOffer() bool {
	b, h := v.Batch, v.Host
	o := b.Offer
	if o == nil {
		return false
	}
	o.Challenge, o.Stranger = nil, false
	_, decides := h.endorsedKey()
	if firstUse := v.engine.config.TrustOnFirstUse && !decides && !h.signerEnrolled; firstUse || b.Key != nil || b.KeyUnusable != nil {
		return true
	}
	key, chosen, err := v.judgeOffer(o)
	switch e := h.enrolment(); {
	case err != nil:
		v.refuse(o, err)
	case o.Challenged.IsZero():
		o.Challenge, o.Stranger = chosen, !h.hasEK() && (e == nil || e.state != AwaitingApproval)
	case millis.Of(o.Challenged) > h.unpinned && (!e.bound() || millis.Of(o.Challenged) > e.proved):
		v.bind(key, chosen)
	case e.bound() && (e.ek != chosen.Fingerprint || !bytes.Equal(e.public, o.Key)):
		v.refuse(o, errors.New("the answer is to a challenge from before the host's present key, so it is being replayed"))
	}
	return true
}

func (v *Visit) judgeOffer(o *Offer) (*quote.Key, *OfferedEK, error) {
	if o.Err != nil {
		return nil, nil, o.Err
	}
	key, err := quote.ParseEnrolledKey(o.Key)
	if err != nil {
		return nil, nil, fmt.Errorf("the attestation key is %w", err)
	}
	for _, offered := range o.EKs {
		if offered.Owner != "" && offered.Owner != v.Host.id {
			return nil, nil, fmt.Errorf("its TPM, with the endorsement key %s, is that of the host %q, and one TPM cannot have two names", offered.Fingerprint, offered.Owner)
		}
	}
	chosen, err := v.chooseEK(o.EKs)
	if err == nil && v.engine.config.RequireEKCertificate && !chosen.Certified {
		err = fmt.Errorf("the endorsement key %s has no certificate that chains to the roots", chosen.Fingerprint)
		if chosen.Uncertified != nil {
			err = fmt.Errorf("%w: %w", err, chosen.Uncertified)
		}
	}
	return key, chosen, err
}

// chooseEK returns the key that operators have named, or else the one that is already waiting, or else the best.
func (v *Visit) chooseEK(offered []OfferedEK) (*OfferedEK, error) {
	h, e := v.Host, v.Host.enrolment()
	find := func(wanted ek.Fingerprint) int {
		return slices.IndexFunc(offered, func(o OfferedEK) bool { return o.Fingerprint == wanted })
	}
	var at int
	switch {
	case len(offered) == 0:
		return nil, errors.New("it offered no endorsement key")
	case h.hasEK():
		if at = find(h.ek); at < 0 {
			return nil, fmt.Errorf("its TPM does not have the host's endorsement key %s", h.ek)
		}
	case e.bound() && e.state == AwaitingApproval && (find(e.ek) >= 0 || v.Now.Since(e.proved) < pendingLapse):
		if at = find(e.ek); at < 0 {
			return nil, fmt.Errorf("another TPM, with the endorsement key %s, is waiting for approval under this name", e.ek)
		}
	default:
		at = max(0, slices.IndexFunc(offered, func(o OfferedEK) bool { return o.Certified }))
	}
	return &offered[at], nil
}

func (v *Visit) bind(key *quote.Key, chosen *OfferedEK) {
	e, lineage := v.Host.ensureEnrolment(), key.Fingerprint
	if !bytes.Equal(e.public, v.Batch.Offer.Key) {
		e.proofDue = 0
	}
	if e.bound() && e.ek == chosen.Fingerprint {
		lineage = e.lineage
	} else {
		e.refusals = nil
	}
	e.binding = binding{
		ek: chosen.Fingerprint, public: bytes.Clone(v.Batch.Offer.Key), certified: chosen.Certified, proved: v.Now, lineage: lineage,
	}
	v.reportEnrolment(e)
	// Both names go on waiting, since only an operator knows which is right.
	if other := chosen.WaitingAs; e.state == AwaitingApproval && other != "" && other != v.Host.id {
		reason := fmt.Sprintf("its TPM, with the endorsement key %s, has also waited as the host %q, and one TPM cannot have two names", e.ek, other)
		v.reportOnce(v.Batch.Offer, reason, "This host is not enrolled: "+reason+". Approve one name and retire the other.")
	}
}

func (v *Visit) refuse(o *Offer, reason error) {
	v.Host.ensureEnrolment().proofDue = 0
	v.reportOnce(o, reason.Error(), "An attempt to enrol as this host was refused: "+reason.Error()+". Nothing has changed. "+
		"If its TPM was replaced, give it the fingerprint that `imaflow-agent key --ek` prints; otherwise find who is using its name.")
}

// reportOnce raises an anomaly and no finding, since anyone can cause one under any name.
func (v *Visit) reportOnce(o *Offer, reason, message string) {
	fingerprints := make([]string, len(o.EKs))
	for i := range o.EKs {
		fingerprints[i] = o.EKs[i].Fingerprint.String()
	}
	offered := strings.Join(fingerprints, " ")
	which := reason + " " + offered
	e, id := v.Host.ensureEnrolment(), xxhash.Sum64String(v.bootID+" "+which)
	if slices.Contains(e.refusals, id) {
		return
	}
	e.refusals = append(e.refusals[max(0, len(e.refusals)+1-maxRefusals):], id)
	v.Announce(anomaly.Cause{
		Kind: anomaly.EnrolmentRefused, Which: which, Message: message, Details: map[string]string{"reason": reason, "offered": offered},
	})
}
