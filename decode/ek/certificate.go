// Package ek reads the certificates of TPM endorsement keys as vendors really issue them, and
// checks them against the vendors' roots.
//
// A certificate shows that a key is in some real TPM. It says nothing of which host has that TPM.
package ek

import (
	"bytes"
	"cmp"
	"crypto"
	"crypto/sha256"
	"crypto/x509"
	"encoding/hex"
	"encoding/pem"
	"errors"
	"fmt"
	"strings"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/imaflow/imaflow/decode/textfile"
)

// MaxFileSize is the most that Parse takes. It holds any vendor's bundle.
const MaxFileSize = 8 << 20

// Fingerprint is the SHA-256 of a key's SubjectPublicKeyInfo.
type Fingerprint [sha256.Size]byte

// FingerprintOf returns a public key's fingerprint.
func FingerprintOf(key crypto.PublicKey) (Fingerprint, error) {
	der, err := x509.MarshalPKIXPublicKey(key)
	if err != nil {
		return Fingerprint{}, err
	}
	return sha256.Sum256(der), nil
}

// String returns lower-case hex.
func (f Fingerprint) String() string { return hex.EncodeToString(f[:]) }

// Certificate is that of an endorsement key, or of an authority above it.
type Certificate struct {
	// Raw is the DER as it was issued, without header or padding.
	Raw []byte
	// Fingerprint is that of the certified key.
	Fingerprint Fingerprint

	// parsed comes from a repaired copy, so signed holds the bytes that the signature covers.
	parsed          *x509.Certificate
	signed          []byte
	subject, issuer string
}

// IsAuthority reports whether the certificate is one that issues others.
func (c *Certificate) IsAuthority() bool { return c.parsed.IsCA }

// Parse reads the certificates in a file or an NV index: PEM, or DER with any header and padding,
// or hex or base64 of that. There is at least one.
func Parse(data []byte) ([]*Certificate, error) {
	switch {
	case len(data) == 0:
		return nil, errors.New("it is empty")
	case len(data) > MaxFileSize:
		return nil, fmt.Errorf("it is larger than %d MiB", MaxFileSize>>20)
	}
	if text := textfile.Decode(data); strings.Contains(text, "-----BEGIN ") {
		return parsePEM(text)
	}
	var first error
	for _, original := range textfile.Originals(data) {
		certificates, err := parseRun(original)
		if len(certificates) > 0 {
			return certificates, nil
		}
		first = cmp.Or(first, err)
	}
	return nil, cmp.Or(first, errors.New("not a certificate: "+cmp.Or(textfile.Damage(data), "it is neither PEM nor DER, or is cut short")))
}

func parsePEM(text string) (certificates []*Certificate, err error) {
	var tidy []byte
	for line := range strings.Lines(strings.ReplaceAll(text, "-----BEGIN ", "\n-----BEGIN ")) {
		tidy = append(append(tidy, strings.TrimSpace(line)...), '\n')
	}
	blocks := 0
	for block, rest := pem.Decode(tidy); block != nil; block, rest = pem.Decode(rest) {
		if blocks++; !strings.HasSuffix(block.Type, "CERTIFICATE") {
			return nil, fmt.Errorf("PEM block %d is a %.40q, not a CERTIFICATE", blocks, block.Type)
		}
		run, err := parseRun(block.Bytes)
		if len(run) == 0 {
			return nil, fmt.Errorf("PEM block %d: %w", blocks, cmp.Or(err, errShape))
		}
		certificates = append(certificates, run...)
	}
	if blocks != strings.Count(text, "-----BEGIN ") {
		return nil, errors.New("a PEM block is damaged or lacks its END line")
	}
	return certificates, nil
}

var errShape = errors.New("not an X.509 certificate")

// parseRun reads DER certificates that follow each other, up to the padding. It returns neither
// certificates nor an error for data that does not start like one.
func parseRun(data cryptobyte.String) (certificates []*Certificate, err error) {
	// TPM 1.2 puts a tag, a type, a size and another tag in front.
	const headerSize = 7
	if bytes.HasPrefix(data, []byte{0x10, 0x01, 0x00}) {
		data.Skip(headerSize)
	}
	for {
		var der cryptobyte.String
		if !data.ReadASN1Element(&der, asn1.SEQUENCE) {
			return certificates, nil
		}
		certificate, err := parseDER(bytes.Clone(der))
		if err != nil {
			// Padding may be what an earlier, longer certificate left behind.
			return certificates, err
		}
		certificates = append(certificates, certificate)
	}
}

func parseDER(der []byte) (*Certificate, error) {
	repaired, signed, ok := withPlainSerial(der)
	if !ok {
		return nil, errShape
	}
	parsed, err := x509.ParseCertificate(repaired)
	if err != nil {
		return nil, fmt.Errorf("not a valid certificate: %w", err)
	}
	return &Certificate{
		Raw: der, Fingerprint: sha256.Sum256(parsed.RawSubjectPublicKeyInfo),
		parsed: parsed, signed: signed, subject: comparableName(&parsed.Subject), issuer: comparableName(&parsed.Issuer),
	}, nil
}

// withPlainSerial returns a copy whose serial number is 1, and the original's signed part.
// Vendors issue serials that are negative or have leading zeros, which Go refuses.
func withPlainSerial(der cryptobyte.String) (repaired, signed []byte, ok bool) {
	var body, original, fields, version cryptobyte.String
	if !der.ReadASN1(&body, asn1.SEQUENCE) || !body.ReadASN1Element(&original, asn1.SEQUENCE) {
		return nil, nil, false
	}
	signed = original
	versionTag := asn1.Tag(0).Constructed().ContextSpecific()
	if !original.ReadASN1(&fields, asn1.SEQUENCE) ||
		fields.PeekASN1Tag(versionTag) && !fields.ReadASN1Element(&version, versionTag) || !fields.SkipASN1(asn1.INTEGER) {
		return nil, nil, false
	}
	var out cryptobyte.Builder
	out.AddASN1(asn1.SEQUENCE, func(out *cryptobyte.Builder) {
		out.AddASN1(asn1.SEQUENCE, func(out *cryptobyte.Builder) {
			out.AddBytes(version)
			out.AddASN1Int64(1)
			out.AddBytes(fields)
		})
		out.AddBytes(body)
	})
	repaired, err := out.Bytes()
	return repaired, signed, err == nil
}
