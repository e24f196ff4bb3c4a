// Package multihash hashes many short messages, or extends many PCR chains, at once.
package multihash

import (
	"crypto"
	"fmt"
	"os"
)

// Kernel names the implementation that a zero Hasher uses. It returns an error,
// and "std", if IMAFLOW_HASH names one that is unknown or that this CPU lacks.
func Kernel() (name string, err error) {
	if name := os.Getenv("IMAFLOW_HASH"); name != "" {
		_, err = New(name)
	}
	return "std", err
}

// A Hasher serves one goroutine at a time. The zero value uses [Kernel].
type Hasher struct{}

// New returns a Hasher that uses the named kernel.
func New(kernel string) (*Hasher, error) {
	if kernel != "std" {
		return nil, fmt.Errorf("hash kernel %q is not available", kernel)
	}
	return &Hasher{}, nil
}

// Sum writes the digest of each message to dst, in order.
func (h *Hasher) Sum(alg crypto.Hash, dst []byte, messages [][]byte) {
	sumStd(alg, dst, messages)
}

// A Chain is a run of extends of one PCR: value i is H(value i-1 || digest i).
type Chain struct {
	Start   []byte // the value before the first extend
	Digests []byte // the digests to extend with, back to back
	Values  []byte // receives the value after each; may be the same slice as Digests
}

// Extend fills in the Values of every chain.
func (h *Hasher) Extend(alg crypto.Hash, chains []Chain) {
	for i := range chains {
		extendStd(alg, chains[i].Start, chains[i].Digests, chains[i].Values)
	}
}
