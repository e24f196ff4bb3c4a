package measure

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/x509"
	"encoding/asn1"
	"encoding/binary"
	"encoding/pem"
	"fmt"
	"io"
	"math/big"

	"github.com/imaflow/imaflow/verify/multihash"
)

const blockSize = 64

// blocks is how many a message takes with its padding.
func blocks(message []byte) int { return (len(message) + 9 + blockSize - 1) / blockSize }

// Hashing runs the bare kernels over as many blocks as the timed records need, as long messages
// that fill every lane and stay in the cache.
func (w *Workload) Hashing() Subject {
	const lanes, blocksEach, extendBlocks = 32, 16, 2
	need := map[crypto.Hash]int{}
	for data := range TemplateData(w.Timed) {
		need[crypto.SHA1] += blocks(data)
		need[crypto.SHA256] += blocks(data) + extendBlocks
		_, rest := cutField(data)
		if name, rest := cutField(rest); bytes.HasPrefix(name, []byte("dm_")) {
			payload, _ := cutField(rest)
			need[crypto.SHA256] += blocks(payload)
		}
	}
	messages := make([][]byte, lanes)
	for i := range messages {
		messages[i] = bytes.Repeat([]byte{byte(i)}, blocksEach*blockSize-9)
	}
	return func(profile io.Writer) (Sample, error) {
		var hasher multihash.Hasher
		sums := map[crypto.Hash][]byte{}
		sample, err := w.timed(profile, func() {
			for alg, total := range need {
				dst := make([]byte, lanes*alg.Size())
				for done := 0; done < total; done += lanes * blocksEach {
					hasher.Sum(alg, dst, messages)
				}
				sums[alg] = dst
			}
		})
		for alg, sum := range sums {
			want := alg.New()
			want.Write(messages[lanes-1])
			if !bytes.HasSuffix(sum, want.Sum(nil)) {
				return sample, fmt.Errorf("the %v kernel differs from the standard library", alg)
			}
		}
		return sample, err
	}
}

// Signatures checks the signature of each timed quote with the standard library, and nothing else.
func (w *Workload) Signatures() (Subject, error) {
	keys := make([]crypto.PublicKey, len(w.Fleet.Hosts))
	for i, h := range w.Fleet.Hosts {
		block, _ := pem.Decode(h.PublicKey())
		var err error
		if keys[i], err = x509.ParsePKIXPublicKey(block.Bytes); err != nil {
			return nil, err
		}
	}
	signatures := make([][]byte, len(w.Timed))
	for i, m := range w.Timed {
		const schemeAndHash = 4
		first, rest := cutSized(m.Signature[schemeAndHash:])
		if signatures[i] = first; len(rest) > 0 {
			second, _ := cutSized(rest)
			var err error
			signatures[i], err = asn1.Marshal([]*big.Int{new(big.Int).SetBytes(first), new(big.Int).SetBytes(second)})
			if err != nil {
				return nil, err
			}
		}
	}
	return func(profile io.Writer) (Sample, error) {
		good := 0
		sample, err := w.timed(profile, func() {
			for i := range w.Timed {
				if signed(keys[i%len(keys)], w.Timed[i].Quote, signatures[i]) {
					good++
				}
			}
		})
		if err == nil && good != len(w.Timed) {
			err = fmt.Errorf("%d of %d signatures are good", good, len(w.Timed))
		}
		return sample, err
	}, nil
}

func signed(key crypto.PublicKey, message, signature []byte) bool {
	digest := sha256.Sum256(message)
	switch key := key.(type) {
	case *ecdsa.PublicKey:
		return ecdsa.VerifyASN1(key, digest[:], signature)
	case *rsa.PublicKey:
		return rsa.VerifyPKCS1v15(key, crypto.SHA256, digest[:], signature) == nil
	default:
		return false
	}
}

func cutSized(b []byte) (value, rest []byte) {
	end := 2 + binary.BigEndian.Uint16(b)
	return b[2:end], b[end:]
}
