package multihash

import (
	"fmt"
	"os"
	"strings"
	"sync"
)

// features are the instruction sets that the CPU and the operating system allow.
// Every routine needs avx2, which here includes BMI1.
type features struct{ avx2, avx512, sha bool }

// A kernel is the set of routines that a Hasher chooses from, call by call.
type kernel struct {
	name         string
	sha1, sha256 routines
}

// routines serve one algorithm, widest first. With none, the standard library does all the work.
type routines struct {
	sums, extends []routine
	std           stdCost
}

// stdCost is what the standard library takes for a block, and for a message beyond its blocks.
type stdCost struct{ block, call int }

func (c stdCost) of(l load) int { return l.blocks*c.block + l.messages*c.call }

// A routine is a function in assembly. At each step it hashes a block, or does
// an extend, in every lane, and costs the same however many of them are in use.
type routine struct {
	id    routineID
	lanes int
	cost  int // of a step, in nanoseconds on one CPU; only ratios matter
}

// routineID stands in for a function value, through which arguments would escape to the heap.
type routineID uint8

const maxLanes = 16

var stdKernel = kernel{name: "std"}

var defaultKernel = sync.OnceValues(func() (*kernel, error) {
	return chooseKernel(os.Getenv("IMAFLOW_HASH"), detectCPU())
})

// chooseKernel returns a usable kernel even with an error.
func chooseKernel(override string, cpu features) (*kernel, error) {
	if override == "" {
		return kernelsFor(cpu)[0], nil
	}
	var names []string
	for _, k := range kernelsFor(cpu) {
		if k.name == override {
			return k, nil
		}
		names = append(names, k.name)
	}
	return &stdKernel, fmt.Errorf("IMAFLOW_HASH: no hash kernel %q for this CPU and build, which have: %s", override, strings.Join(names, ", "))
}
