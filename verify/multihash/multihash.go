// Package multihash hashes many short messages, or extends many PCR chains, at
// once. One hash is serial, so it gives each lane of a vector register a hash
// of its own, and a lane its next as soon as it is free.
//
// SHA-1 and SHA-256 have these kernels, of which the first that the CPU
// supports is used unless the variable IMAFLOW_HASH names another:
//
//	avx512  16 lanes, and the SHA extensions, if present, for small jobs
//	shani   two interleaved streams on the SHA extensions, and 8 lanes for SHA-1
//	avx2    8 lanes
//	std     the standard library alone
//
// Work too small or too uneven to gain from a kernel goes to the standard
// library, as do SHA-384 and SHA-512. Features turned off through GODEBUG, as
// with cpu.sha=off, count as absent. Only std exists on architectures other
// than amd64 and under the purego build tag.
package multihash

//go:generate go run ./internal/gen

import (
	"crypto"
	"fmt"
)

// Kernel names the kernel that a zero Hasher uses. It returns "std" and an
// error if IMAFLOW_HASH names one that is unknown or that this CPU lacks.
func Kernel() (name string, err error) {
	k, err := defaultKernel()
	return k.name, err
}

// A Hasher serves one goroutine at a time and never allocates. The zero value
// uses the kernel that [Kernel] names.
type Hasher struct {
	kernel *kernel
}

// Sum writes the digest of each message to dst, back to back and in order.
// dst must not overlap a message. Sum panics if dst is too short, or if alg is
// not SHA-1, SHA-256, SHA-384 or SHA-512.
func (h *Hasher) Sum(alg crypto.Hash, dst []byte, messages [][]byte) {
	if len(dst) < len(messages)*alg.Size() {
		panic(fmt.Sprintf("multihash: %d bytes cannot hold %d %v digests", len(dst), len(messages), alg))
	}
	h.routines(alg).sum(alg, dst, messages)
}

// A Chain is a run of extends of one PCR: value i is H(value i-1 || digest i).
type Chain struct {
	Start   []byte // the value before the first extend
	Digests []byte // the digests to extend with, back to back
	Values  []byte // receives the value after each; may be the same slice as Digests
}

// Extend fills in the Values of every chain. Chains run side by side, so one's
// Values must not overlap any part of another. Extend panics if a chain's
// lengths do not suit alg, which is as for [Hasher.Sum].
func (h *Hasher) Extend(alg crypto.Hash, chains []Chain) {
	h.routines(alg).extend(alg, chains)
}

// steps returns the number of extends. The assembly relies on its checks.
func (c *Chain) steps(size int) int {
	steps := len(c.Digests) / size
	if len(c.Digests) != steps*size || len(c.Values) < len(c.Digests) || steps > 0 && len(c.Start) != size {
		panic(fmt.Sprintf("multihash: chain of %d-byte digests has %d bytes of Start, %d of Digests and %d of Values",
			size, len(c.Start), len(c.Digests), len(c.Values)))
	}
	return steps
}

func (h *Hasher) routines(alg crypto.Hash) *routines {
	if h.kernel == nil {
		h.kernel, _ = defaultKernel() // Kernel reports the error
	}
	switch alg {
	case crypto.SHA1:
		return &h.kernel.sha1
	case crypto.SHA256:
		return &h.kernel.sha256
	default:
		return &stdKernel.sha256
	}
}
