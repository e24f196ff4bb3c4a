package bench

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rsa"
	"crypto/x509"
	"encoding/pem"
	"math/big"
	"sync"
)

const rsaExponent = 65537

// PublicKey returns the host's attestation key as PEM.
func (h *Host) PublicKey() []byte {
	der := must(x509.MarshalPKIXPublicKey(h.signer().Public()))
	return pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: der})
}

func (h *Host) signer() crypto.Signer {
	if h.key == nil {
		h.key = h.fleet.newKey(h.index)
	}
	return h.key
}

func (f *Fleet) newKey(index int) crypto.Signer {
	switch {
	case f.config.Keys == RSA:
		return f.primes.key(index)
	case f.config.Keys == MixedKeys && index%4 == 3:
		return f.primes.key(index / 4)
	}
	scalar := newRandom(f.config.Seed, "key", index).bytes(32)
	scalar[0] &= 0x7f // below the curve's order
	return must(ecdsa.ParseRawPrivateKey(elliptic.P256(), scalar))
}

// primePool makes RSA keys from pairs of shared primes, so that n keys cost about √(2n) searches
// for a prime. Anyone can factor such keys, but they take as long to check as real ones.
type primePool struct {
	seed   uint64
	mu     sync.Mutex
	primes map[int]*big.Int
}

func (pool *primePool) key(index int) *rsa.PrivateKey {
	second := 1
	for ; index >= second; second++ {
		index -= second
	}
	p, q := pool.prime(index), pool.prime(second)
	one := big.NewInt(1)
	totient := new(big.Int).Mul(new(big.Int).Sub(p, one), new(big.Int).Sub(q, one))
	key := &rsa.PrivateKey{
		PublicKey: rsa.PublicKey{N: new(big.Int).Mul(p, q), E: rsaExponent},
		D:         new(big.Int).ModInverse(big.NewInt(rsaExponent), totient),
		Primes:    []*big.Int{p, q},
	}
	key.Precompute()
	return key
}

func (pool *primePool) prime(index int) *big.Int {
	pool.mu.Lock()
	defer pool.mu.Unlock()
	if p := pool.primes[index]; p != nil {
		return p
	}
	start := newRandom(pool.seed, "prime", index).bytes(128)
	start[0] |= 0xc0 // so that a product has all 2048 bits
	start[127] |= 1
	p, rest := new(big.Int).SetBytes(start), new(big.Int)
	for !p.ProbablyPrime(0) || rest.Mod(p, big.NewInt(rsaExponent)).Int64() == 1 {
		p.Add(p, big.NewInt(2))
	}
	pool.primes[index] = p
	return p
}

// must is for calls that fail only on input that this package never makes.
func must[T any](value T, err error) T {
	if err != nil {
		panic("bench: " + err.Error())
	}
	return value
}
