package multihash

import (
	"bytes"
	"crypto"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
)

var (
	laneAlgorithms = []crypto.Hash{crypto.SHA1, crypto.SHA256}
	allAlgorithms  = []crypto.Hash{crypto.SHA1, crypto.SHA256, crypto.SHA384, crypto.SHA512}
)

// testKernels returns the kernels of this CPU and of the same without the SHA
// extensions, and for each routine a kernel that must use it, however small the job.
func testKernels() map[string]*kernel {
	kernels := map[string]*kernel{}
	cpu := detectCPU()
	for _, k := range kernelsFor(cpu) {
		kernels[k.name] = k
	}
	cpu.sha = false
	if k := kernelsFor(cpu)[0]; kernels[k.name] != k {
		kernels[k.name+"-nosha"] = k
	}
	for _, k := range slices.Concat(kernelsFor(detectCPU()), kernelsFor(cpu)) {
		for _, r := range k.sha256.extends {
			kernels[fmt.Sprintf("only-%d-lanes-id%d", r.lanes, r.id)] = &kernel{sha1: k.sha1.only(r.id), sha256: k.sha256.only(r.id)}
		}
	}
	return kernels
}

func (r routines) only(id routineID) routines {
	pick := func(from []routine) []routine {
		if i := slices.IndexFunc(from, func(r routine) bool { return r.id == id }); i >= 0 {
			return []routine{{id: id, lanes: from[i].lanes, cost: 0}}
		}
		return nil
	}
	return routines{sums: pick(r.sums), extends: pick(r.extends), std: stdCost{block: 1}}
}

func forEachKernel(t *testing.T, algs []crypto.Hash, test func(*testing.T, *Hasher, crypto.Hash, *rand.Rand)) {
	t.Helper()
	for name, k := range testKernels() {
		for _, alg := range algs {
			t.Run(name+"/"+alg.String(), func(t *testing.T) { test(t, &Hasher{kernel: k}, alg, newRandom()) })
		}
	}
}

func newRandom() *rand.Rand { return rand.New(rand.NewPCG(1, 2)) }

func randomBytes(random *rand.Rand, n int) []byte {
	b := make([]byte, n)
	for i := range b {
		b[i] = byte(random.Uint32())
	}
	return b
}

func randomChain(random *rand.Rand, alg crypto.Hash, steps int) Chain {
	size := alg.Size()
	return Chain{Start: randomBytes(random, size), Digests: randomBytes(random, steps*size), Values: make([]byte, steps*size)}
}

func reference(alg crypto.Hash, parts ...[]byte) []byte {
	h := alg.New()
	for _, part := range parts {
		h.Write(part)
	}
	return h.Sum(nil)
}

func checkSum(t *testing.T, h *Hasher, alg crypto.Hash, dst []byte, messages [][]byte) {
	t.Helper()
	var want [][]byte
	for _, message := range messages {
		want = append(want, reference(alg, message))
	}
	h.Sum(alg, dst, messages)
	for i, message := range messages {
		if got := dst[i*alg.Size():][:alg.Size()]; !bytes.Equal(got, want[i]) {
			t.Fatalf("message %d of %d, of %d bytes: got %x, want %x", i, len(messages), len(message), got, want[i])
		}
	}
}

func checkExtend(t *testing.T, h *Hasher, alg crypto.Hash, chains []Chain) {
	t.Helper()
	want := make([][]byte, len(chains))
	for i, c := range chains {
		value := c.Start
		for digest := range slices.Chunk(c.Digests, alg.Size()) {
			value = reference(alg, value, digest)
			want[i] = append(want[i], value...)
		}
	}
	h.Extend(alg, chains)
	for i, c := range chains {
		if !bytes.Equal(c.Values, want[i]) {
			t.Fatalf("chain %d of %d, of %d extends, has wrong values", i, len(chains), len(c.Digests)/alg.Size())
		}
	}
}

func TestSumAtEveryLength(t *testing.T) {
	forEachKernel(t, allAlgorithms, func(t *testing.T, h *Hasher, alg crypto.Hash, random *rand.Rand) {
		var mixed [][]byte
		for length := range 301 {
			same := make([][]byte, maxLanes+1)
			for i := range same {
				same[i] = randomBytes(random, length)
			}
			checkSum(t, h, alg, make([]byte, len(same)*alg.Size()), same)
			mixed = append(mixed, same...)
		}
		mixed = append(mixed, nil)
		random.Shuffle(len(mixed), func(i, j int) { mixed[i], mixed[j] = mixed[j], mixed[i] })
		checkSum(t, h, alg, make([]byte, len(mixed)*alg.Size()), mixed)
	})
}

func TestSumOfUnevenMessages(t *testing.T) {
	pool := randomBytes(newRandom(), 2*maxGroupBlocks*blockSize)
	forEachKernel(t, laneAlgorithms, func(t *testing.T, h *Hasher, alg crypto.Hash, random *rand.Rand) {
		for count := range 150 {
			messages := make([][]byte, count)
			for i := range messages {
				length := random.IntN(1 << random.IntN(14))
				if random.IntN(500) == 0 {
					length = []int{maxLaneBytes, maxLaneBytes + 1, maxGroupBlocks * blockSize}[random.IntN(3)]
				}
				messages[i] = pool[random.IntN(len(pool)-length):][:length]
			}
			checkSum(t, h, alg, make([]byte, count*alg.Size()), messages)
		}
	})
}

func TestExtendOfUnevenChains(t *testing.T) {
	forEachKernel(t, allAlgorithms, func(t *testing.T, h *Hasher, alg crypto.Hash, random *rand.Rand) {
		for count := range 50 {
			chains := make([]Chain, count)
			for i := range chains {
				chains[i] = randomChain(random, alg, random.IntN(1<<random.IntN(7)))
				if random.IntN(2) == 0 {
					chains[i].Values = chains[i].Digests
				}
			}
			checkExtend(t, h, alg, chains)
		}
		for _, count := range []int{1, 2, maxLanes + 1} {
			chains := make([]Chain, count)
			for i := range chains {
				chains[i] = randomChain(random, alg, 2*maxSteps+i)
				chains[i].Values = chains[i].Digests
			}
			checkExtend(t, h, alg, chains)
		}
	})
}

func TestNoAllocations(t *testing.T) {
	forEachKernel(t, allAlgorithms, func(t *testing.T, h *Hasher, alg crypto.Hash, _ *rand.Rand) {
		// Arguments on the stack also show that none escapes.
		allocations := testing.AllocsPerRun(10, func() {
			var (
				data     [5000]byte
				dst      [40 * 64]byte
				messages [40][]byte
				chains   [20]Chain
			)
			size := alg.Size()
			for i := range messages {
				messages[i] = data[:7*i]
			}
			messages[0] = data[:]
			h.Sum(alg, dst[:], messages[:])
			for i := range chains {
				digests := dst[2*i*size:][:(1+i%2)*size]
				chains[i] = Chain{Start: data[:size], Digests: digests, Values: digests}
			}
			h.Extend(alg, chains[:])
		})
		if allocations != 0 {
			t.Errorf("%v allocations, want none", allocations)
		}
	})
}

func TestMisusePanics(t *testing.T) {
	b := func(n int) []byte { return make([]byte, n) }
	var h Hasher
	for name, misuse := range map[string]func(){
		"short dst":      func() { h.Sum(crypto.SHA256, b(96)[:95], [][]byte{nil, nil, nil}) },
		"other hash":     func() { h.Sum(crypto.SHA224, b(96), [][]byte{nil, nil, nil}) },
		"short start":    func() { h.Extend(crypto.SHA256, []Chain{{b(20), b(32), b(32)}}) },
		"partial digest": func() { h.Extend(crypto.SHA256, []Chain{{b(32), b(33), b(64)}}) },
		"short values":   func() { h.Extend(crypto.SHA256, []Chain{{b(32), b(64), b(63)}}) },
	} {
		t.Run(name, func(t *testing.T) {
			defer func() {
				if message, _ := recover().(string); !strings.HasPrefix(message, "multihash: ") {
					t.Errorf("got panic %q, want one from this package", message)
				}
			}()
			misuse()
		})
	}
}

func TestUnusableOverrideFallsBackToStd(t *testing.T) {
	for _, name := range []string{"avx512", "fast"} {
		k, err := chooseKernel(name, features{avx2: true})
		if k != &stdKernel || err == nil || !strings.Contains(err.Error(), name) {
			t.Errorf("%s: got kernel %s and error %v", name, k.name, err)
		}
	}
}
