// Package ear writes verdicts as EAT Attestation Results (draft-ietf-rats-ear), signed as JWTs. The
// relying party's client links it, so it imports nothing else of imaflow.
package ear

import (
	"encoding/json"
	"errors"
	"strings"
)

const (
	// MediaType is that of RFC 9782.
	MediaType = "application/eat+jwt"
	// Profile names the version of the draft that the claims follow.
	Profile = "tag:ietf.org,2026:rats/ear#04"
	// KeysPath is where a server publishes its keys.
	KeysPath = "/.well-known/jwks.json"
)

// Tier is one of the trustworthiness tiers of draft-ietf-rats-ar4si.
type Tier string

// The tiers that verdicts have.
const (
	Affirming       Tier = "affirming"
	Contraindicated Tier = "contraindicated"
	None            Tier = "none"
)

// Claims are a result about one host. Times are Unix seconds.
type Claims struct {
	Profile  string   `json:"eat_profile"`
	IssuedAt int64    `json:"iat"`
	Expires  int64    `json:"exp"`
	Host     string   `json:"sub"`
	Nonce    string   `json:"eat_nonce,omitempty"`
	Verifier Verifier `json:"ear_verifier_id"`
	Status   Tier     `json:"ear_status"`
	// Appraisals has one member, named by the host id.
	Appraisals map[string]Appraisal `json:"submods"`
}

// Verifier names the software that judged.
type Verifier struct {
	Developer string `json:"developer"`
	Build     string `json:"build"`
}

// Appraisal is what was found of a host.
type Appraisal struct {
	Status Tier `json:"ear_status"`
	// OldStatus is Status under the name that readers of the earlier drafts look for.
	OldStatus Tier    `json:"ear.status"`
	Vector    Vector  `json:"ear_trustworthiness_vector"`
	Summary   Summary `json:"ear_verifier_claims"`
}

// Vector holds the trustworthiness claims that imaflow can make. Zero claims nothing.
type Vector struct {
	Identity      int `json:"instance-identity"`
	Configuration int `json:"configuration,omitempty"`
	Executables   int `json:"executables,omitempty"`
}

// Summary is a verdict without its findings, whose size a host can choose.
type Summary struct {
	Verdict    string            `json:"verdict"`
	Reason     string            `json:"reason"`
	BootID     string            `json:"boot_id"`
	ValidUntil string            `json:"valid_until"`
	Checked    []string          `json:"checked"`
	Labels     map[string]string `json:"labels"`
	KeySource  string            `json:"key_source"`
}

// CheckNonce holds a nonce to the size that RFC 9711 gives it in JSON, and to characters that every
// encoding on its way leaves alone.
func CheckNonce(nonce string) error {
	if len(nonce) < 8 || len(nonce) > 88 || strings.ContainsFunc(nonce, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return errors.New("a nonce is 8 to 88 printable ASCII characters, such as hex or base64url; in a URL, write + as %2B")
	}
	return nil
}

// Sign returns the claims as a JWT.
func (k *Keys) Sign(claims Claims) (string, error) {
	payload, err := json.Marshal(claims)
	if err != nil {
		return "", err
	}
	signed, err := k.signer.Sign(payload)
	if err != nil {
		return "", err
	}
	return signed.CompactSerialize()
}
