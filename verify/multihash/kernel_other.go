//go:build !amd64 || purego

package multihash

import "crypto"

func detectCPU() features { return features{} }

func kernelsFor(features) []*kernel { return []*kernel{&stdKernel} }

// The std kernel has no routines, so these are never reached.

func (routineID) sum(crypto.Hash, []byte, [][]byte, int) {
	panic("multihash: no assembly in this build")
}

func (routineID) extend(_ crypto.Hash, _, _, _ *[maxLanes]*byte, _ int) {
	panic("multihash: no assembly in this build")
}
