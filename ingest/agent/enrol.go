package agent

import (
	"context"
	"encoding/json"
	"slices"
	"strings"
	"time"

	"github.com/imaflow/imaflow/ingest"
	"github.com/imaflow/imaflow/ingest/agent/internal/tpm"
	"github.com/imaflow/imaflow/ingest/internal/enrol"
)

// How long a reply from the processors is looked for more often than usual, and how long Once waits for it.
const (
	requestWait   = 6 * time.Second
	challengeWait = 10 * time.Second
	leastPoll     = 500 * time.Millisecond
)

// enroller proves the attestation key to processors that ask for that. Released ones never do.
type enroller struct {
	// introduced means that the processors have had a quote of this boot by this key, and so their chance to ask.
	introduced bool
	asked      bool
	lastOffer  time.Time
	// found is nil until the first request. tags has that of each of its keys.
	found *tpm.Endorsement
	key   []byte
	tags  []string

	// A reply is expected from expectedSince to expectedUntil.
	expectedSince, expectedUntil time.Time
	failing                      problem
}

// expect makes the agent look at the control topic more often for a while.
func (a *agent) expect(wait time.Duration) {
	now := time.Now()
	a.enroller.expectedSince, a.enroller.expectedUntil = now, now.Add(wait)
	a.nextPoll = soonerThan(a.pollPause())
}

func (e *enroller) expecting() bool { return time.Now().Before(e.expectedUntil) }

// pollPause grows with the wait, because a whole fleet may be waiting.
func (a *agent) pollPause() time.Duration {
	if e := &a.enroller; e.expecting() {
		return min(a.ControlInterval, max(leastPoll, time.Since(e.expectedSince)/3))
	}
	return a.ControlInterval
}

// enrol sends what the processors have asked for, and reports whether a quote should follow.
// It returns only Kafka's errors: a TPM that cannot enrol must not hold up the log.
func (a *agent) enrol(ctx context.Context) (answered bool, err error) {
	e := &a.enroller
	var offer *enrol.Offer
	if challenge := a.control.TakeChallenge(); challenge != nil {
		offer, err = a.answer(ctx, challenge)
	} else if e.asked && time.Since(e.lastOffer) >= a.ControlInterval {
		e.lastOffer = time.Now()
		offer, err = a.offer(ctx)
	} else {
		return false, nil
	}
	e.asked = false
	var m ingest.Message
	if err == nil {
		m.Enrolment, err = json.Marshal(offer)
	}
	if err == nil {
		err = checkSendable(a.producer, m)
	}
	if e.failing.report(a.Logger, err, "cannot enrol by the endorsement key", "enrolling again"); err != nil {
		return false, nil //nolint:nilerr // It has been reported, and the log must go on.
	}
	m.Host, m.BootID, m.FirstRecord = a.Host, a.state.BootID, a.state.Sent.Records+1
	if err := a.producer.Send(ctx, m); err != nil {
		return false, sendError{err}
	}
	a.state.Offered = a.control.Position()
	a.saving.report(a.Logger, a.save(), "a restart will send records again", "saving the state again")
	if offer.Answer == nil {
		a.expect(challengeWait)
		return false, nil
	}
	a.Logger.Info("answered a processor's challenge")
	// The processors have had no key for the live status, and may have set records aside.
	a.live.owe()
	a.expect(requestWait)
	return true, nil
}

func (a *agent) offer(ctx context.Context) (*enrol.Offer, error) {
	e := &a.enroller
	if e.found == nil {
		found, err := a.endorsement(ctx, a.tpm)
		if err != nil {
			return nil, err
		}
		a.logProblems(found)
		a.Logger.Info("the processors have no key for this host; offering its endorsement key", "ek", found.Keys[0].Fingerprint.String())
		e.found = found
	}
	key, err := a.tpm.KnownKey(ctx)
	if err != nil {
		return nil, err
	}
	e.key, e.tags = key.TPM2B, nil
	for _, ek := range e.found.Keys {
		e.tags = append(e.tags, enrol.Tag(a.Host, ek.Public, e.key))
	}
	a.await(e.tags)
	return e.offerOf(e.found.Keys...), nil
}

func (a *agent) await(tags []string) {
	a.control.Await(tags)
	a.state.Awaited = strings.Join(tags, " ")
}

func (e *enroller) offerOf(keys ...*tpm.EK) *enrol.Offer {
	offer := &enrol.Offer{Key: e.key}
	for _, key := range keys {
		ek := enrol.EK{Public: key.Public}
		if key.Certificate != nil {
			ek.Certificate = key.Certificate.Raw
		}
		offer.EKs = append(offer.EKs, ek)
	}
	for _, link := range e.found.Links {
		offer.Links = append(offer.Links, link.Raw...)
	}
	return offer
}

// answer takes one challenge for each offer, so that nobody can keep the TPM busy with more.
func (a *agent) answer(ctx context.Context, c *enrol.Challenge) (*enrol.Offer, error) {
	e := &a.enroller
	// The offer may be one that an earlier run made.
	_, err := a.offer(ctx)
	if a.await(nil); err != nil {
		return nil, err
	}
	at := slices.Index(e.tags, c.Tag)
	if at < 0 {
		return a.offer(ctx)
	}
	key := e.found.Keys[at]
	secret, err := a.tpm.Activate(ctx, key, c.Credential, c.Seed)
	if err != nil {
		e.found = nil // The TPM may have been cleared since.
		return nil, err
	}
	offer := e.offerOf(key)
	offer.Answer = &enrol.Answer{Time: c.Time, Proof: enrol.Proof(secret, a.Host)}
	return offer, nil
}

// keyHeader lets a processor tell whose a batch without a quote is. It is nil if the TPM fails.
func (a *agent) keyHeader(ctx context.Context) []byte {
	key, _ := a.tpm.KnownKey(ctx) // Quoting reports the error.
	return key.TPM2B
}

// finishEnrolment stays for as long as a reply of the processors is expected.
func (a *agent) finishEnrolment(ctx context.Context) error {
	for deadline := time.Now().Add(4 * challengeWait); a.enroller.expecting() && time.Now().Before(deadline) && ctx.Err() == nil; {
		sleep(ctx, time.Until(a.nextPoll))
		if err := a.step(ctx, false); err != nil {
			return err
		}
	}
	return nil
}
