//go:build !purego

package multihash

import "crypto"

const (
	avx512 routineID = iota
	avx512Narrow
	avx512Folded // SHA-256 only
	avx2
	shaPair
	shaSingle
)

// The costs come from BenchmarkRoutines, and those of the standard library from
// BenchmarkSum, with and without GODEBUG=cpu.sha=off.
var (
	avx512SHAKernel = kernel{
		name: "avx512",
		sha1: routines{
			sums:     []routine{{avx512, 16, 140}, {shaPair, 2, 60}},
			extends:  []routine{{avx512, 16, 140}, {shaPair, 2, 60}, {shaSingle, 1, 37}},
			stdBlock: 32, stdCall: 60,
		},
		sha256: routines{
			sums:     []routine{{avx512, 16, 265}, {shaPair, 2, 55}},
			extends:  []routine{{avx512, 16, 425}, {shaPair, 2, 110}, {shaSingle, 1, 77}},
			stdBlock: 38, stdCall: 45,
		},
	}
	avx512Kernel = kernel{
		name: "avx512",
		sha1: routines{
			sums:     []routine{{avx512, 16, 140}},
			extends:  []routine{{avx512, 16, 140}, {avx512Narrow, 4, 76}},
			stdBlock: 105, stdCall: 45,
		},
		sha256: routines{
			sums:     []routine{{avx512, 16, 265}},
			extends:  []routine{{avx512, 16, 425}, {avx512Narrow, 4, 300}, {avx512Folded, 1, 220}},
			stdBlock: 135, stdCall: 45,
		},
	}
	shaKernel = kernel{
		name:   "shani",
		sha1:   avx512SHAKernel.sha1.withoutWidest(),
		sha256: avx512SHAKernel.sha256.withoutWidest(),
	}
	avx2Kernel = kernel{
		name: "avx2",
		sha1: routines{
			sums:     []routine{{avx2, 8, 160}},
			extends:  []routine{{avx2, 8, 160}},
			stdBlock: 105, stdCall: 45,
		},
		sha256: routines{
			sums:     []routine{{avx2, 8, 335}},
			extends:  []routine{{avx2, 8, 565}},
			stdBlock: 135, stdCall: 45,
		},
	}
)

func (r routines) withoutWidest() routines {
	r.sums, r.extends = r.sums[1:], r.extends[1:]
	return r
}

// kernelsFor lists the kernels that a CPU can run, fastest first.
func kernelsFor(cpu features) []*kernel {
	var kernels []*kernel
	switch {
	case cpu.avx512 && cpu.sha:
		kernels = append(kernels, &avx512SHAKernel)
	case cpu.avx512:
		kernels = append(kernels, &avx512Kernel)
	}
	if cpu.sha {
		kernels = append(kernels, &shaKernel)
	}
	if cpu.avx2 {
		kernels = append(kernels, &avx2Kernel)
	}
	return append(kernels, &stdKernel)
}

// sum hashes the messages of at most longest bytes, which must be below 1<<28.
func (id routineID) sum(alg crypto.Hash, dst []byte, messages [][]byte, longest int) {
	switch sha1 := alg == crypto.SHA1; {
	case id == avx512 && sha1:
		sumSHA1AVX512(&dst[0], messages, longest)
	case id == avx512:
		sumSHA256AVX512(&dst[0], messages, longest)
	case id == avx2 && sha1:
		sumSHA1AVX2(&dst[0], messages, longest)
	case id == avx2:
		sumSHA256AVX2(&dst[0], messages, longest)
	case sha1:
		sumSHA1SHANIPair(&dst[0], messages, longest)
	default:
		sumSHA256SHANIPair(&dst[0], messages, longest)
	}
}

// extend takes each of the routine's lanes through steps extends, at least one.
func (id routineID) extend(alg crypto.Hash, starts, digests, values *[maxLanes]*byte, steps int) {
	switch sha1 := alg == crypto.SHA1; {
	case id == avx512 && sha1:
		extendSHA1AVX512(starts, digests, values, steps)
	case id == avx512:
		extendSHA256AVX512(starts, digests, values, steps)
	case id == avx512Folded:
		extendSHA256AVX512Folded(starts, digests, values, steps)
	case id == avx512Narrow && sha1:
		extendSHA1AVX512Narrow(starts, digests, values, steps)
	case id == avx512Narrow:
		extendSHA256AVX512Narrow(starts, digests, values, steps)
	case id == avx2 && sha1:
		extendSHA1AVX2(starts, digests, values, steps)
	case id == avx2:
		extendSHA256AVX2(starts, digests, values, steps)
	case id == shaPair && sha1:
		extendSHA1SHANIPair(starts, digests, values, steps)
	case id == shaPair:
		extendSHA256SHANIPair(starts, digests, values, steps)
	case sha1:
		extendSHA1SHANI(starts, digests, values, steps)
	default:
		extendSHA256SHANI(starts, digests, values, steps)
	}
}
