//go:build linux || darwin

package multihash

import (
	"crypto"
	"math/rand/v2"
	"os"
	"syscall"
	"testing"
)

// fenced is a page between two that fault when touched.
type fenced []byte

func newFenced(t *testing.T, random *rand.Rand) fenced {
	t.Helper()
	size := os.Getpagesize()
	pages, err := syscall.Mmap(-1, 0, 3*size, syscall.PROT_NONE, syscall.MAP_ANON|syscall.MAP_PRIVATE)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := syscall.Munmap(pages); err != nil {
			t.Error(err)
		}
	})
	page := pages[size : 2*size]
	if err := syscall.Mprotect(page, syscall.PROT_READ|syscall.PROT_WRITE); err != nil {
		t.Fatal(err)
	}
	copy(page, randomBytes(random, size))
	return page
}

// edge returns the first n bytes if side is even, else the last.
func (f fenced) edge(side, n int) []byte {
	if side%2 == 0 {
		return f[:n]
	}
	return f[len(f)-n:]
}

func TestSumStaysInBounds(t *testing.T) {
	forEachKernel(t, laneAlgorithms, func(t *testing.T, h *Hasher, alg crypto.Hash, random *rand.Rand) {
		in, out := newFenced(t, random), newFenced(t, random)
		for length := range 301 {
			messages := [][]byte{in.edge(0, length), in.edge(1, length)}
			for i := range random.IntN(2 * maxLanes) {
				messages = append(messages, in.edge(i, random.IntN(len(in)+1)))
			}
			checkSum(t, h, alg, out.edge(length, len(messages)*alg.Size()), messages)
		}
	})
}

func TestExtendStaysInBounds(t *testing.T) {
	forEachKernel(t, laneAlgorithms, func(t *testing.T, h *Hasher, alg crypto.Hash, random *rand.Rand) {
		in := newFenced(t, random)
		var outs []fenced
		for range maxLanes + 2 {
			outs = append(outs, newFenced(t, random))
			for side := range 2 {
				var chains []Chain
				for _, out := range outs {
					n := random.IntN(6) * alg.Size()
					chains = append(chains, Chain{in.edge(side, alg.Size()), in.edge(side, n), out.edge(side, n)})
				}
				checkExtend(t, h, alg, chains)
			}
		}
	})
}
