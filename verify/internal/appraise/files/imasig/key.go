// Package imasig checks the signatures that IMA logs beside a file's digest.
package imasig

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/rsa"
	"crypto/sha1"
	"crypto/sha256"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/binary"
	"encoding/pem"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/decred/dcrd/dcrec/secp256k1/v4"
	koblitz "github.com/decred/dcrd/dcrec/secp256k1/v4/ecdsa"

	"github.com/imaflow/imaflow/decode/textfile"
)

const (
	minRSABits = 1024
	maxRSABits = 16384
)

// Key is a signer's public key. Goroutines may share one.
type Key struct {
	// DER is its SubjectPublicKeyInfo.
	DER []byte
	// ID is the last four bytes of its certificate's subject key identifier, or else bareID.
	ID uint32

	// bareID comes from the key alone. evmctl signs with either.
	bareID      uint32
	fingerprint [sha256.Size]byte
	verify      func(hash crypto.Hash, digest, signature []byte) bool
}

// Equal reports whether both keys accept the same signatures.
func (k *Key) Equal(other *Key) bool { return k.fingerprint == other.fingerprint && k.ID == other.ID }

// Signed reports whether signature is the key's over the SHA-256 of message.
func (k *Key) Signed(message, signature []byte) bool {
	sum := sha256.Sum256(message)
	return k.verify(crypto.SHA256, sum[:], signature)
}

// ParseKeys reads certificates and public keys: one as DER, or any number as PEM.
func ParseKeys(data []byte) ([]*Key, error) {
	text := textfile.Decode(data)
	if !strings.Contains(text, "-----BEGIN ") {
		key, err := ParseDER(data)
		return []*Key{key}, err
	}
	var keys []*Key
	var trimmed []byte
	for line := range strings.Lines(text) {
		trimmed = append(append(trimmed, strings.Trim(line, " \t\n\ufeff")...), '\n')
	}
	for block, rest := pem.Decode(trimmed); block != nil; block, rest = pem.Decode(rest) {
		if strings.Contains(block.Type, "PRIVATE") {
			return nil, errors.New("the file holds a private key: give the certificate or the public key alone")
		}
		key, err := ParseDER(block.Bytes)
		if err != nil {
			return nil, fmt.Errorf("PEM block %d: %w", len(keys)+1, err)
		}
		keys = append(keys, key)
	}
	if len(keys) != strings.Count(text, "-----BEGIN ") {
		return nil, errors.New("a PEM block is damaged or cut short")
	}
	return keys, nil
}

// ErrNotAKey is the error for data that is neither a certificate nor a public key.
var ErrNotAKey = errors.New("not a certificate or a public key, as PEM or DER")

type publicKeyInfo struct {
	Raw       asn1.RawContent
	Algorithm pkix.AlgorithmIdentifier
	Key       asn1.BitString
}

// certificate has only what names a key. The x509 package refuses curves and serial numbers
// that the kernel takes.
type certificate struct {
	Signed struct {
		Version                                      int `asn1:"optional,explicit,tag:0"`
		Serial, Algorithm, Issuer, Validity, Subject asn1.RawValue
		Key                                          publicKeyInfo
		IssuerID                                     asn1.BitString   `asn1:"optional,tag:1"`
		SubjectID                                    asn1.BitString   `asn1:"optional,tag:2"`
		Extensions                                   []pkix.Extension `asn1:"optional,explicit,tag:3"`
	}
}

var (
	subjectKeyID = asn1.ObjectIdentifier{2, 5, 29, 14}
	// koblitzCurve is the DER of the object identifier of secp256k1.
	koblitzCurve = []byte{0x06, 0x05, 0x2b, 0x81, 0x04, 0x00, 0x0a}
)

// ParseDER reads one certificate, SubjectPublicKeyInfo or PKCS #1 public key.
func ParseDER(der []byte) (*Key, error) {
	var info publicKeyInfo
	var cert certificate
	if _, err := asn1.Unmarshal(der, &cert); err == nil {
		info = cert.Signed.Key
	} else if bare, err := x509.ParsePKCS1PublicKey(der); err == nil {
		if der, err = x509.MarshalPKIXPublicKey(bare); err != nil {
			return nil, err
		}
		return ParseDER(der)
	} else if _, err := asn1.Unmarshal(der, &info); err != nil {
		return nil, ErrNotAKey
	}
	sum := sha1.Sum(info.Key.Bytes)
	k := &Key{DER: slices.Clone(info.Raw), bareID: lastWord(sum[:]), fingerprint: sha256.Sum256(info.Raw)}
	k.ID = k.bareID
	for _, e := range cert.Signed.Extensions {
		var id []byte
		if !e.Id.Equal(subjectKeyID) {
			continue
		}
		if _, err := asn1.Unmarshal(e.Value, &id); err == nil && len(id) >= 4 {
			k.ID = lastWord(id)
		}
	}
	return k, k.chooseVerify(&info)
}

func lastWord(b []byte) uint32 { return binary.BigEndian.Uint32(b[len(b)-4:]) }

func (k *Key) chooseVerify(info *publicKeyInfo) error {
	if bytes.Equal(info.Algorithm.Parameters.FullBytes, koblitzCurve) {
		public, err := secp256k1.ParsePubKey(info.Key.Bytes)
		k.verify = func(_ crypto.Hash, digest, signature []byte) bool {
			parsed, err := koblitz.ParseDERSignature(signature)
			return err == nil && parsed.Verify(digest, public)
		}
		return err
	}
	public, err := x509.ParsePKIXPublicKey(k.DER)
	if err != nil {
		return fmt.Errorf("cannot use this key: %w", err)
	}
	switch public := public.(type) {
	case *rsa.PublicKey:
		if bits := public.N.BitLen(); bits < minRSABits || bits > maxRSABits {
			return fmt.Errorf("an RSA key must have %d to %d bits, not %d", minRSABits, maxRSABits, bits)
		}
		k.verify = func(hash crypto.Hash, digest, signature []byte) bool {
			// Some signers drop leading zeros, which the kernel puts back.
			if short := public.Size() - len(signature); short > 0 {
				signature = append(make([]byte, short, public.Size()), signature...)
			}
			return rsa.VerifyPKCS1v15(public, hash, digest, signature) == nil
		}
	case *ecdsa.PublicKey:
		k.verify = func(_ crypto.Hash, digest, signature []byte) bool { return ecdsa.VerifyASN1(public, digest, signature) }
	default:
		return errors.New("the key is neither RSA nor ECDSA")
	}
	return nil
}
