// Package enrol is what agents and processors exchange to show that an attestation key lives in
// the same TPM as an endorsement key (EK).
//
// Asked to, a host sends an Offer of its keys. A processor encrypts a secret to one EK, so that the
// TPM gives it up only while it holds the attestation key. The host then sends the Offer again,
// with that EK alone and a proof that it has the secret.
package enrol

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
)

// Offer is the content of the enrolment header, as JSON.
type Offer struct {
	// Key is the TPM2B_PUBLIC of the attestation key.
	Key []byte `json:"key"`
	// EKs are the TPM's endorsement keys, the preferred one first.
	EKs []EK `json:"eks"`
	// Links holds authorities between the EKs' certificates and a root, as one DER after another.
	Links []byte `json:"links,omitempty"`
	// Answer is set in reply to a Challenge.
	Answer *Answer `json:"answer,omitempty"`
}

// EK is an endorsement key.
type EK struct {
	// Public is its TPM2B_PUBLIC, and Certificate is DER.
	Public      []byte `json:"public"`
	Certificate []byte `json:"certificate,omitempty"`
}

// Challenge is the input of TPM2_ActivateCredential, for the host that knows its Tag.
type Challenge struct {
	Tag string `json:"tag"`
	// Time is that of the offer's message, in Unix milliseconds.
	Time       int64  `json:"time"`
	Credential []byte `json:"credential"`
	Seed       []byte `json:"seed"`
}

// Answer shows that the challenge of that Time was opened.
type Answer struct {
	Time  int64  `json:"time"`
	Proof []byte `json:"proof"`
}

// Tag names a host's pair of keys in few bytes, and without showing the fleet its id.
func Tag(host string, ek, key []byte) string {
	return hex.EncodeToString(mac([]byte("imaflow challenge 1"), []byte(host), ek, key)[:8])
}

// Secret is what a challenge hides. Any processor can derive it again, so none stores it.
func Secret(processors []byte, host string, ek, key []byte, time int64) []byte {
	const size = 16
	return mac(processors, []byte("imaflow enrolment 1"), []byte(host), ek, key, binary.BigEndian.AppendUint64(nil, uint64(time)))[:size]
}

// Proof is what a host sends in place of the secret. It holds the id that the agent itself goes by,
// so that a challenge passed on from another name yields nothing for that name.
func Proof(secret []byte, host string) []byte {
	return mac(secret, []byte("imaflow answer 1"), []byte(host))
}

// mac puts each field after its length, so that they cannot run into each other.
func mac(key []byte, fields ...[]byte) []byte {
	m := hmac.New(sha256.New, key)
	for _, field := range fields {
		m.Write(binary.BigEndian.AppendUint32(nil, uint32(len(field))))
		m.Write(field)
	}
	return m.Sum(nil)
}
