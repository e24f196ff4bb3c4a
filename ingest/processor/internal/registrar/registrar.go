// Package registrar is the processors' side of enrolment by credential activation. It reads hosts'
// offers, challenges them and checks their answers, and keeps nothing of a host in between. What a
// proven pair of keys is worth is for the engine to say.
package registrar

import (
	"crypto/hmac"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/google/go-tpm/tpm2"

	"github.com/imaflow/imaflow/decode/ek"
	"github.com/imaflow/imaflow/ingest/internal/enrol"
	"github.com/imaflow/imaflow/verify"
)

const (
	// challengeLife outlasts the queue of a whole fleet's challenges.
	challengeLife = 30 * time.Minute
	maxEKs        = 8
	maxLinks      = 16
)

// Registrar is shared by a processor's workers.
type Registrar struct {
	// Secret is the one that all processors share.
	Secret []byte
	// Roots is nil if no certificate is demanded.
	Roots       *ek.Roots
	IgnoreDates bool
	// OwnerOf returns the host that operators have given an endorsement key, or "".
	OwnerOf func(ek.Fingerprint) string
	Lobby   *Lobby
	// Send publishes a challenge, without waiting for Kafka.
	Send func(host string, c *enrol.Challenge)
	Log  *slog.Logger
}

// Request is one message of enrolment.
type Request struct {
	// Offer is for the engine, which sets its outcome.
	Offer verify.Offer

	host string
	time time.Time
	sent enrol.Offer
}

// Read checks an enrolment header as far as that takes no knowledge of the host. The time is its
// message's, so a message that is read again gives the same request.
func (r *Registrar) Read(host string, header []byte, at time.Time) *Request {
	q := &Request{host: host, time: at}
	q.Offer.Err = r.read(q, header)
	return q
}

func (r *Registrar) read(q *Request, header []byte) error {
	if json.Unmarshal(header, &q.sent) != nil {
		return errors.New("the enrolment header is not an offer in JSON")
	}
	if len(q.sent.EKs) > maxEKs {
		return fmt.Errorf("it offered more than %d endorsement keys", maxEKs)
	}
	q.Offer.Key = q.sent.Key
	for _, sent := range q.sent.EKs {
		offered, err := r.readEK(sent, q)
		if err != nil {
			return err
		}
		q.Offer.EKs = append(q.Offer.EKs, offered)
	}
	if q.sent.Answer == nil {
		return nil
	}
	return r.checkAnswer(q)
}

func (r *Registrar) readEK(sent enrol.EK, q *Request) (offered verify.OfferedEK, err error) {
	area, err := parsePublic(sent.Public)
	if err == nil {
		offered.Fingerprint, err = checkEK(area)
	}
	if err != nil {
		return offered, fmt.Errorf("an endorsement key is %w", err)
	}
	if offered.Owner = r.OwnerOf(offered.Fingerprint); r.Roots != nil {
		offered.Uncertified = r.checkCertificate(offered.Fingerprint, sent.Certificate, q)
		offered.Certified = offered.Uncertified == nil
	}
	return offered, nil
}

func (r *Registrar) checkCertificate(key ek.Fingerprint, der []byte, q *Request) error {
	if len(der) == 0 {
		return errors.New("the host sent none; if its vendor has one, give it to the agent as --ek-certificate")
	}
	certificates, err := ek.Parse(der)
	if err != nil {
		return err
	}
	if certificates[0].Fingerprint != key {
		return errors.New("the certificate is of another key")
	}
	// Links that cannot be read only fail to help.
	links, _ := ek.Parse(q.sent.Links)
	at := q.time
	if r.IgnoreDates {
		at = time.Time{}
	}
	return r.Roots.Verify(certificates[0], links[:min(len(links), maxLinks)], at)
}

// checkAnswer must not let the right answer into its error, which anyone may come to read.
func (r *Registrar) checkAnswer(q *Request) error {
	answer := q.sent.Answer
	if len(q.sent.EKs) != 1 || !hmac.Equal(answer.Proof, enrol.Proof(r.secret(q, 0, answer.Time), q.host)) {
		return errors.New("the answer to the challenge is wrong, so the two keys are not shown to be in one TPM")
	}
	challenged := time.UnixMilli(answer.Time)
	if q.time.Sub(challenged).Abs() > challengeLife {
		return fmt.Errorf("the answer is to a challenge more than %s old", challengeLife)
	}
	proved := &q.Offer.EKs[0]
	q.Offer.Challenged, proved.WaitingAs = challenged, r.Lobby.answered(q.host, proved.Fingerprint)
	return nil
}

func (r *Registrar) secret(q *Request, index int, challenged int64) []byte {
	return enrol.Secret(r.Secret, q.host, q.sent.EKs[index].Public, q.sent.Key, challenged)
}

// Reply sends the challenge that the engine has called for, if any.
func (r *Registrar) Reply(q *Request) {
	for i := range q.Offer.EKs {
		if q.Offer.Challenge != &q.Offer.EKs[i] {
			continue
		}
		if q.Offer.Stranger && !r.Lobby.admit(q.host) {
			r.Log.Warn("too many hosts are pending, so this one is not challenged: approve or retire some, or list it in the inventory",
				"host", q.host, "ek", q.Offer.Challenge.Fingerprint.String())
		} else if challenge, err := r.challenge(q, i); err != nil {
			r.Log.Warn("cannot challenge a host", "host", q.host, "error", err)
		} else {
			r.Send(q.host, challenge)
		}
	}
}

func (r *Registrar) challenge(q *Request, index int) (*enrol.Challenge, error) {
	public := q.sent.EKs[index].Public
	endorsementKey, err := parsePublic(public)
	if err != nil {
		return nil, err
	}
	recipient, err := tpm2.ImportEncapsulationKey(endorsementKey)
	if err != nil {
		return nil, err
	}
	attestationKey, err := parsePublic(q.sent.Key)
	if err != nil {
		return nil, err
	}
	name, err := tpm2.ObjectName(attestationKey)
	if err != nil {
		return nil, err
	}
	c := &enrol.Challenge{Tag: enrol.Tag(q.host, public, q.sent.Key), Time: q.time.UnixMilli()}
	c.Credential, c.Seed, err = tpm2.CreateCredential(rand.Reader, recipient, name.Buffer, r.secret(q, index, c.Time))
	return c, err
}
