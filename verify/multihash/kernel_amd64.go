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

// The costs come from BenchmarkRoutines. A SHA-1 extend is one block, so one figure serves both.
var (
	sha1AVX512 = routine{avx512, 16, 140}
	sha1Narrow = routine{avx512Narrow, 4, 76}
	sha1AVX2   = routine{avx2, 8, 160}
	sha1Pair   = routine{shaPair, 2, 60}
	sha1Single = routine{shaSingle, 1, 37}

	sum256AVX512 = routine{avx512, 16, 265}
	sum256AVX2   = routine{avx2, 8, 335}
	sum256Pair   = routine{shaPair, 2, 55}

	extend256AVX512 = routine{avx512, 16, 400}
	extend256Narrow = routine{avx512Narrow, 4, 300}
	extend256Folded = routine{avx512Folded, 1, 220}
	extend256AVX2   = routine{avx2, 8, 540}
	extend256Pair   = routine{shaPair, 2, 110}
	extend256Single = routine{shaSingle, 1, 77}

	// The standard library's, without and with the SHA extensions.
	stdSHA1, stdSHA1NI     = stdCost{block: 105, call: 45}, stdCost{block: 32, call: 60}
	stdSHA256, stdSHA256NI = stdCost{block: 135, call: 45}, stdCost{block: 38, call: 45}
)

var (
	avx512Kernel = kernel{
		name:   "avx512",
		sha1:   routines{[]routine{sha1AVX512}, []routine{sha1AVX512, sha1Narrow}, stdSHA1},
		sha256: routines{[]routine{sum256AVX512}, []routine{extend256AVX512, extend256Narrow, extend256Folded}, stdSHA256},
	}
	avx2Kernel = kernel{
		name:   "avx2",
		sha1:   routines{[]routine{sha1AVX2}, []routine{sha1AVX2}, stdSHA1},
		sha256: routines{[]routine{sum256AVX2}, []routine{extend256AVX2}, stdSHA256},
	}

	avx512SHAKernel = kernel{
		name: "avx512",
		sha1: routines{[]routine{sha1AVX512, sha1Pair}, []routine{sha1AVX512, sha1Pair, sha1Single}, stdSHA1NI},
		sha256: routines{
			[]routine{sum256AVX512, sum256Pair}, []routine{extend256AVX512, extend256Pair, extend256Single}, stdSHA256NI,
		},
	}
	// Eight lanes beat the SHA extensions at SHA-1, and lose to them at SHA-256.
	shaKernel = kernel{
		name:   "shani",
		sha1:   routines{[]routine{sha1AVX2, sha1Pair}, []routine{sha1AVX2, sha1Pair, sha1Single}, stdSHA1NI},
		sha256: routines{[]routine{sum256Pair}, []routine{extend256Pair, extend256Single}, stdSHA256NI},
	}
	avx2SHAKernel = kernel{
		name:   "avx2",
		sha1:   routines{[]routine{sha1AVX2}, []routine{sha1AVX2, sha1Single}, stdSHA1NI},
		sha256: routines{[]routine{sum256AVX2}, []routine{extend256AVX2, extend256Single}, stdSHA256NI},
	}
)

// kernelsFor lists the kernels that a CPU can run, fastest first.
func kernelsFor(cpu features) []*kernel {
	switch {
	case !cpu.avx2:
		return []*kernel{&stdKernel}
	case cpu.avx512 && cpu.sha:
		return []*kernel{&avx512SHAKernel, &shaKernel, &avx2SHAKernel, &stdKernel}
	case cpu.avx512:
		return []*kernel{&avx512Kernel, &avx2Kernel, &stdKernel}
	case cpu.sha:
		return []*kernel{&shaKernel, &avx2SHAKernel, &stdKernel}
	default:
		return []*kernel{&avx2Kernel, &stdKernel}
	}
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
