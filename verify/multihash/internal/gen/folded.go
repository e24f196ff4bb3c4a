package main

import (
	"github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

// folded emits an extend routine for a lone SHA-256 chain on a CPU that has
// AVX-512 but no SHA extensions.
//
// The two halves of a round have the same shape, so they share instructions:
// lane 0 computes e while lane 1 computes a, two rounds behind. With
// V[t] = (e[t], a[t-2]) and k[t] the round's key plus word,
//
//	V[t+1] = (Σ1, Σ0)(V[t]) + (Ch, Maj)(V[t], V[t-1], V[t-2]) + swap(V[t-1]) + (1, -1)·V[t-3] + (k[t], 0)
type folded struct {
	*vector
	history  []reg.VecPhysical // V[t] is at t modulo 8
	words    []reg.VecPhysical // the schedule, four words to a register
	state    []reg.VecPhysical // (e, a), (f, b), (g, c), (h, d)
	rotation []reg.VecPhysical // the three counts of Σ1 and Σ0
	signs    reg.VecPhysical
	keyed    operand.Mem // key plus word, for each round of the first block
}

var (
	eLane     = reg.K1
	aLane     = reg.K2
	isPadding = reg.RBX
)

func (g *generator) extendFolded() {
	g.function("extendSHA256AVX512Folded", extendSignature)
	g.alignFrame()
	v := g.newVector(sha256, 4, true)
	f := folded{
		vector: v, history: v.registers(0, 8), words: v.registers(12, 4),
		state: v.registers(16, 4), rotation: v.registers(20, 3), signs: v.t[3], keyed: g.local(4 * 64),
	}
	starts, digests, values := g.chainAddresses()
	for i, r := range append(f.rotation, f.signs) {
		g.VMOVQ(g.foldedPairs.Offset(8*i), r)
	}
	for i, mask := range []reg.Register{eLane, aLane} {
		g.MOVL(operand.U32(1<<i), reg.EBX)
		g.KMOVW(reg.EBX, mask)
	}
	f.loadDigest(starts(0), f.words[:2])

	step := g.here("step")
	f.loadDigest(digests(0), f.words[2:])
	for i, r := range f.state {
		g.VMOVQ(g.foldedPairs.Offset(8*(4+i)), r)
	}
	// Both blocks run the same code, so that it fits the cache of decoded instructions.
	g.LEAQ(f.keyed, roundKeys)
	g.XORL(isPadding.As32(), isPadding.As32())
	block := g.here("block")
	f.compress()
	g.LEAQ(g.paddingKeys, roundKeys)
	g.XORQ(imm(1), isPadding)
	g.JNZ(block)

	f.storeValue(values(0))
	g.repeatSteps(sha256, step)
	g.RET()
}

func (f *folded) loadDigest(from operand.Mem, words []reg.VecPhysical) {
	for i, r := range words {
		f.VMOVDQU(from.Offset(16*i), r)
		f.VPSHUFB(f.swapWords, r, r)
	}
}

// storeValue also makes the state the first words of the next block.
func (f *folded) storeValue(to operand.Mem) {
	efab, ghcd := f.t[0], f.t[1]
	f.VPUNPCKLDQ(f.state[1], f.state[0], efab)
	f.VPUNPCKLDQ(f.state[3], f.state[2], ghcd)
	f.VPUNPCKHQDQ(ghcd, efab, f.words[0])
	f.VPUNPCKLQDQ(ghcd, efab, f.words[1])
	for i, r := range f.words[:2] {
		f.VPSHUFB(f.swapWords, r, f.t[0])
		f.VMOVDQU(f.t[0], to.Offset(16*i))
	}
}

func (f *folded) after(round int) reg.VecPhysical { return f.history[(round+8)%8] }

func (f *folded) compress() {
	const lag = 2
	for i, r := range f.state {
		f.move(r, f.after(-i))
		if i < lag {
			f.VMOVDQU32(f.state[i+lag], aLane, f.after(-i))
		}
	}
	for t := range 64 + lag {
		if t%4 == 0 && t < 64 {
			f.schedule(t / 4)
		}
		f.round(t)
		if t < lag { // lane 1 has not started
			f.VMOVDQU32(f.state[lag-1-t], aLane, f.after(t+1))
		}
	}
	for i, r := range f.state {
		f.VPBLENDMD(f.after(64+lag-i), f.after(64-i), aLane, f.t[0])
		f.VPADDD(f.t[0], r, r)
	}
}

func (f *folded) round(t int) {
	x, next := f.after(t), f.after(t+1)
	sum, u, w := f.t[0], f.t[1], f.t[2]
	f.VPSIGND(f.signs, f.after(t-3), next)
	if t < 64 {
		f.VPADDD_BCST(at(roundKeys, 4*t), next, eLane, next)
	}
	f.VPSHUFD(imm(0b00_01), f.after(t-1), u)
	f.VPADDD(u, next, next)

	for i, r := range []reg.VecPhysical{sum, u, w} {
		f.VPRORVD(f.rotation[i], x, r)
	}
	f.VPTERNLOGD(parity, w, u, sum)
	f.VMOVDQA(x, u)
	f.VPTERNLOGD(choose, f.after(t-2), f.after(t-1), eLane, u)
	f.VPTERNLOGD(majority, f.after(t-2), f.after(t-1), aLane, u)
	f.VPADDD(u, next, next)
	f.VPADDD(sum, next, next)
}

// schedule stores the keyed words that are needed next, and derives the four
// that come 16 later. It does nothing in the padding block.
func (f *folded) schedule(four int) {
	skip := f.newLabel("scheduled")
	f.TESTQ(isPadding, isPadding)
	f.JNZ(skip)
	words := func(i int) reg.VecPhysical { return f.words[i%4] }
	// Stay four rounds ahead, to hide the trip through memory.
	for i := four + min(four, 1); i <= min(four+1, 15); i++ {
		f.VPADDD(f.keys[sha256].Offset(16*i), words(i), f.t[0])
		f.VMOVDQU(f.t[0], f.keyed.Offset(16*i))
	}
	if w, t := words(four), f.t[2]; four < 12 {
		f.VPALIGNR(imm(4), w, words(four+1), t)
		f.VPADDD(f.sigma(t, 7, 18, 3, true), w, w)
		f.VPALIGNR(imm(4), words(four+2), words(four+3), t)
		f.VPADDD(t, w, w)
		// The last two words depend on the first two.
		f.VPSRLDQ(imm(8), f.sigma(words(four+3), 17, 19, 10, true), t)
		f.VPADDD(t, w, w)
		f.VPSLLDQ(imm(8), f.sigma(w, 17, 19, 10, true), t)
		f.VPADDD(t, w, w)
	}
	f.place(skip)
}
