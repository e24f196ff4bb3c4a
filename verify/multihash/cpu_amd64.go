//go:build !purego

package multihash

import (
	"os"
	"strings"
	"sync"
)

// detectCPU asks the CPU itself, as golang.org/x/sys/cpu does not report the SHA extensions.
var detectCPU = sync.OnceValue(func() features {
	return queryCPU().without(os.Getenv("GODEBUG"))
})

func queryCPU() features {
	const (
		osxsaveAVX = 1<<27 | 1<<28 // leaf 1, ECX
		bmi1AVX2   = 1<<3 | 1<<5   // leaf 7, EBX
		avx512FBWV = 1<<16 | 1<<30 | 1<<31
		shaNI      = 1 << 29
		ymmState   = 0b0000_0110 // XCR0: what the operating system saves
		zmmState   = 0b1110_0110
	)
	has := func(bits, wanted uint32) bool { return bits&wanted == wanted }

	lastLeaf, _, _ := cpuid(0)
	_, _, basic := cpuid(1)
	if lastLeaf < 7 || !has(basic, osxsaveAVX) {
		return features{}
	}
	_, extended, _ := cpuid(7)
	saved := xgetbv()
	if !has(saved, ymmState) || !has(extended, bmi1AVX2) {
		return features{}
	}
	return features{
		avx2:   true,
		avx512: has(saved, zmmState) && has(extended, avx512FBWV),
		sha:    has(extended, shaNI),
	}
}

// without drops the features that a GODEBUG value turns off in the Go runtime.
func (f features) without(godebug string) features {
	on := func(name string) bool {
		enabled := true
		for setting := range strings.SplitSeq(godebug, ",") {
			key, value, _ := strings.Cut(setting, "=")
			if (key == "cpu.all" || key == "cpu."+name) && (value == "on" || value == "off") {
				enabled = value == "on"
			}
		}
		return enabled
	}
	f.sha = f.sha && on("sha")
	f.avx2 = f.avx2 && on("avx") && on("avx2") && on("bmi1")
	f.avx512 = f.avx512 && on("avx512f") && on("avx512bw") && on("avx512vl")
	return f
}
