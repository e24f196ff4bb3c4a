//go:build !purego

package multihash

import (
	"os"
	"slices"
	"strings"
	"testing"
)

func TestKernelChoice(t *testing.T) {
	for _, c := range []struct {
		override, godebug string
		want              *kernel
	}{
		{"", "", &avx512SHAKernel},
		{"", "gctrace=1,cpu.sha=off", &avx512Kernel},
		{"", "cpu.sha=off,cpu.sha=on", &avx512SHAKernel},
		{"", "cpu.avx512f=off", &shaKernel},
		{"", "cpu.avx512f=off,cpu.sha=off", &avx2Kernel},
		{"", "cpu.avx2=off,cpu.sha=off", &stdKernel},
		{"", "cpu.all=off", &stdKernel},
		{"avx512", "cpu.sha=off", &avx512Kernel},
		{"avx2", "", &avx2SHAKernel},
		{"avx2", "cpu.sha=off", &avx2Kernel},
		{"std", "", &stdKernel},
	} {
		got, err := chooseKernel(c.override, features{avx2: true, avx512: true, sha: true}.without(c.godebug))
		if got != c.want || err != nil {
			t.Errorf("IMAFLOW_HASH=%s GODEBUG=%s: got %+v, %v; want %+v", c.override, c.godebug, got, err, c.want)
		}
	}
}

func TestDetectionAgreesWithLinux(t *testing.T) {
	info, err := os.ReadFile("/proc/cpuinfo")
	if err != nil {
		t.Skip(err)
	}
	has := func(flag string) bool { return slices.Contains(strings.Fields(string(info)), flag) }
	want := features{avx2: has("avx2"), avx512: has("avx512bw") && has("avx512vl"), sha: has("avx2") && has("sha_ni")}
	if got := queryCPU(); got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

func TestPlanSum(t *testing.T) {
	repeat := func(n, length int) []int { return slices.Repeat([]int{length}, n) }
	for name, c := range map[string]struct {
		lengths []int
		id      routineID
		longest int
	}{
		"many":           {repeat(200, 400), avx512, 400},
		"two":            {repeat(2, 400), shaPair, 400},
		"one far longer": {append(repeat(32, 400), 50_000), avx512, 400},
		"all too long":   {repeat(10, maxLaneBytes+1), 0, -1},
	} {
		var messages [][]byte
		var all load
		for _, length := range c.lengths {
			messages, all = append(messages, make([]byte, length)), all.with(length)
		}
		if id, longest := avx512SHAKernel.sha256.planSum(messages, all); id != c.id || longest != c.longest {
			t.Errorf("%s: got routine %d up to %d bytes, want %d up to %d", name, id, longest, c.id, c.longest)
		}
	}
}
