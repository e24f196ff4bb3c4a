package ear

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"errors"
	"fmt"
	"strings"

	"github.com/go-jose/go-jose/v4"
)

const (
	minRSABits    = 2048
	howToMakeAKey = "`openssl genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-256` makes one"
)

// Algorithms are those that results are signed with.
var Algorithms = []jose.SignatureAlgorithm{jose.ES256, jose.ES384, jose.ES512, jose.EdDSA, jose.PS256}

// Keys are a server's keys: one that signs, and any that are only published, before or after their turn.
type Keys struct {
	// Public has them all. A key's id is its RFC 7638 thumbprint.
	Public jose.JSONWebKeySet
	signer jose.Signer
}

// NewKey returns a new P-256 private key as PEM.
func NewKey() ([]byte, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	der, err := x509.MarshalPKCS8PrivateKey(key)
	return pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der}), err
}

// ParseKeys reads PEM keys, of which the first private one signs.
func ParseKeys(files ...[]byte) (*Keys, error) {
	keys, err := parse(files)
	if err == nil && keys.signer == nil {
		return nil, errors.New("there is no PEM private key in it: " + howToMakeAKey)
	}
	return keys, err
}

// ParsePublicKeys reads PEM public keys.
func ParsePublicKeys(text []byte) (jose.JSONWebKeySet, error) {
	keys, err := parse([][]byte{text})
	switch {
	case err != nil:
		return jose.JSONWebKeySet{}, err
	case keys.signer != nil:
		return jose.JSONWebKeySet{}, errors.New("it holds a private key, which belongs to the server alone: `openssl pkey -pubout` gives the public one")
	case len(keys.Public.Keys) == 0:
		return jose.JSONWebKeySet{}, errors.New("there is no PEM public key in it")
	default:
		return keys.Public, nil
	}
}

func parse(files [][]byte) (*Keys, error) {
	keys := new(Keys)
	for _, text := range files {
		begun, number := strings.Count(string(text), "-----BEGIN "), 0
		for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
			number++
			if err := keys.add(block); err != nil {
				return nil, fmt.Errorf("PEM block %d: %w", number, err)
			}
		}
		// The decoder passes over a damaged block, which would let the wrong key sign.
		if number != begun {
			return nil, errors.New("a PEM block is damaged or cut short")
		}
	}
	return keys, nil
}

func (k *Keys) add(block *pem.Block) error {
	if block.Type == "EC PARAMETERS" {
		return nil
	}
	public, private, err := parseBlock(block)
	if err != nil {
		return err
	}
	algorithm, err := algorithmOf(public)
	if err != nil {
		return err
	}
	key := jose.JSONWebKey{Key: public, Algorithm: string(algorithm), Use: "sig"}
	thumbprint, err := key.Thumbprint(crypto.SHA256)
	if err != nil {
		return err
	}
	if key.KeyID = base64.RawURLEncoding.EncodeToString(thumbprint); len(k.Public.Key(key.KeyID)) == 0 {
		k.Public.Keys = append(k.Public.Keys, key)
	}
	if private != nil && k.signer == nil {
		key.Key = private
		k.signer, err = jose.NewSigner(jose.SigningKey{Algorithm: algorithm, Key: key}, new(jose.SignerOptions).WithType("JWT"))
	}
	return err
}

// parseBlock returns a nil signer for a public key.
func parseBlock(block *pem.Block) (crypto.PublicKey, crypto.Signer, error) {
	var private crypto.PrivateKey
	var err error
	switch {
	case block.Type == "ENCRYPTED PRIVATE KEY" || block.Headers["Proc-Type"] != "":
		err = errors.New("the key is encrypted: `openssl pkey` writes it without its passphrase")
	case block.Type == "PUBLIC KEY":
		public, err := x509.ParsePKIXPublicKey(block.Bytes)
		return public, nil, err
	case block.Type == "PRIVATE KEY":
		private, err = x509.ParsePKCS8PrivateKey(block.Bytes)
	case block.Type == "EC PRIVATE KEY":
		private, err = x509.ParseECPrivateKey(block.Bytes)
	case block.Type == "RSA PRIVATE KEY":
		private, err = x509.ParsePKCS1PrivateKey(block.Bytes)
	default:
		err = fmt.Errorf("%q is not a kind of key that can be used: %s", block.Type, howToMakeAKey)
	}
	if err != nil {
		return nil, nil, err
	}
	signer, ok := private.(crypto.Signer)
	if !ok {
		return nil, nil, errors.New("the key cannot sign: " + howToMakeAKey)
	}
	return signer.Public(), signer, nil
}

func algorithmOf(public crypto.PublicKey) (jose.SignatureAlgorithm, error) {
	switch key := public.(type) {
	case *ecdsa.PublicKey:
		if algorithm, ok := map[int]jose.SignatureAlgorithm{256: jose.ES256, 384: jose.ES384, 521: jose.ES512}[key.Params().BitSize]; ok {
			return algorithm, nil
		}
	case ed25519.PublicKey:
		return jose.EdDSA, nil
	case *rsa.PublicKey:
		if key.N.BitLen() >= minRSABits {
			return jose.PS256, nil
		}
	}
	return "", errors.New("the key is not P-256, P-384, P-521, Ed25519, or RSA of at least 2048 bits: " + howToMakeAKey)
}
