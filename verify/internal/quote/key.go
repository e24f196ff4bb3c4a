// Package quote reads attestation keys and checks TPM 2.0 quotes.
package quote

import (
	"bytes"
	"cmp"
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/x509"
	"encoding/binary"
	"encoding/pem"
	"errors"
	"fmt"
	"regexp"
	"strings"

	"github.com/google/go-tpm/tpm2"

	"github.com/imaflow/imaflow/decode/paste"
	"github.com/imaflow/imaflow/decode/textfile"
)

const (
	maxKeySize = 64 << 10
	minRSABits = 2048
	// maxRSABits is the largest that TPMs make. It bounds the cost of a key that a host offers.
	maxRSABits = 4096
)

// Fingerprint is the SHA-256 of a key's SubjectPublicKeyInfo, whatever form it came in.
type Fingerprint [sha256.Size]byte

// Key is the public half of an attestation key. It is safe for concurrent use.
type Key struct {
	rsa         *rsa.PublicKey
	ecdsa       *ecdsa.PublicKey
	Fingerprint Fingerprint
	// qualifiedName is what its quotes must give as their signer, unless it is nil.
	qualifiedName []byte
}

// ParseKey reads a key as PEM, DER, TPM2B_PUBLIC or TPMT_PUBLIC, or as hex or base64 of those.
func ParseKey(data []byte) (*Key, error) {
	switch {
	case len(data) == 0:
		return nil, errors.New("the key is empty")
	case len(data) > maxKeySize:
		return nil, fmt.Errorf("the key takes %d bytes, over the limit of %d", len(data), maxKeySize)
	}
	// A processor reads a whole fleet's keys when it starts, and nearly all need no tidying.
	if block, rest := pem.Decode(data); block != nil && len(rest) == 0 && bytes.HasPrefix(data, []byte("-----BEGIN PUBLIC KEY-----\n")) &&
		bytes.Count(data, []byte("-----")) == 4 {
		if public, err := x509.ParsePKIXPublicKey(block.Bytes); err == nil {
			return newKey(public)
		}
	}
	if text := textfile.Decode(data); strings.Contains(text, "-----BEGIN ") {
		return parsePEM(text)
	}
	var first error
	for _, original := range textfile.Originals(data) {
		key, err := parseBinaryKey(original)
		if key != nil {
			return key, nil
		}
		first = cmp.Or(first, err)
	}
	if damage := textfile.Damage(data); first == nil && damage != "" && !textfile.IsText(data) {
		first = errors.New("not a public key: " + damage)
	}
	return nil, cmp.Or(first, errors.New("not a public key as PEM, DER or TPM2B_PUBLIC (or it is cut short): write one with `imaflow-agent key` or `tpm2_readpublic -o`"))
}

// parseBinaryKey returns neither a key nor an error for data in none of the forms.
func parseBinaryKey(data []byte) (*Key, error) {
	switch {
	case len(data) <= 2:
		return nil, nil
	case int(binary.BigEndian.Uint16(data)) == len(data)-2:
		return parseTPMPublic(data[2:])
	case data[0] == 0 && (data[1] == byte(tpm2.TPMAlgRSA) || data[1] == byte(tpm2.TPMAlgECC)):
		return parseTPMPublic(data)
	case bytes.HasPrefix(data, []byte("-----BEGIN ")):
		return parsePEM(string(data))
	}
	if public, err := x509.ParsePKIXPublicKey(data); err == nil {
		return newKey(public)
	}
	if certificate, err := x509.ParseCertificate(data); err == nil {
		return newKey(certificate.PublicKey)
	}
	return nil, nil
}

// pemMarker is a BEGIN or END line, which may have lost its line breaks.
var pemMarker = regexp.MustCompile(`-----(BEGIN|END) [A-Z0-9 ]+-----`)

func parsePEM(text string) (*Key, error) {
	text = strings.NewReplacer(`\r`, "", `\n`, "\n").Replace(text[strings.Index(text, "-----BEGIN "):])
	var tidy strings.Builder
	for line := range strings.Lines(pemMarker.ReplaceAllString(text, "\n$0\n")) {
		if line = strings.TrimSpace(paste.Unquoted(paste.Shown(line))); line != "" {
			tidy.WriteString(line + "\n")
		}
	}
	block, rest := pem.Decode([]byte(tidy.String()))
	if block == nil {
		return nil, errors.New("the PEM block is damaged or lacks its END line")
	}
	if next, _ := pem.Decode(rest); next != nil {
		return nil, errors.New("the file holds several PEM blocks: keep only the attestation key")
	}
	var public crypto.PublicKey
	var err error
	switch block.Type {
	case "PUBLIC KEY":
		public, err = x509.ParsePKIXPublicKey(block.Bytes)
	case "RSA PUBLIC KEY":
		public, err = x509.ParsePKCS1PublicKey(block.Bytes)
	case "CERTIFICATE":
		var certificate *x509.Certificate
		if certificate, err = x509.ParseCertificate(block.Bytes); err == nil {
			public = certificate.PublicKey
		}
	default:
		return nil, fmt.Errorf("the PEM block is a %.40q, not a PUBLIC KEY", block.Type)
	}
	if err != nil {
		return nil, fmt.Errorf("the PEM block is not a valid %s: %w", block.Type, err)
	}
	return newKey(public)
}

func parseTPMPublic(data []byte) (*Key, error) {
	area, err := tpm2.Unmarshal[tpm2.TPMTPublic](data)
	if err != nil {
		return nil, fmt.Errorf("not a valid TPM2B_PUBLIC: %w", err)
	}
	// Any other key would sign a made-up quote, or could have left the TPM.
	attributes := area.ObjectAttributes
	if !attributes.Restricted || !attributes.SignEncrypt || attributes.Decrypt || !attributes.FixedTPM || !attributes.SensitiveDataOrigin {
		return nil, errors.New("not a restricted signing key made by and fixed to its TPM, so its quotes prove nothing: enrol the attestation key, not the endorsement key")
	}
	public, err := tpm2.Pub(*area)
	if err != nil {
		return nil, fmt.Errorf("unsupported TPM key: %w", err)
	}
	return newKey(public)
}

func newKey(public crypto.PublicKey) (*Key, error) {
	key := new(Key)
	switch public := public.(type) {
	case *rsa.PublicKey:
		if bits := public.N.BitLen(); bits < minRSABits || bits > maxRSABits {
			return nil, fmt.Errorf("an RSA key of %d bits: %d to %d are accepted", bits, minRSABits, maxRSABits)
		}
		key.rsa = public
	case *ecdsa.PublicKey:
		if public.Curve == elliptic.P224() {
			return nil, errors.New("an ECDSA key on P-224: P-256, P-384 and P-521 are accepted")
		}
		key.ecdsa = public
	default:
		return nil, fmt.Errorf("a key of type %T: RSA and ECDSA are accepted", public)
	}
	der, err := x509.MarshalPKIXPublicKey(public)
	if err != nil {
		return nil, fmt.Errorf("invalid key: %w", err)
	}
	key.Fingerprint = sha256.Sum256(der)
	return key, nil
}
