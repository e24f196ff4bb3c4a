package main

import (
	"slices"

	"github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

// Truth tables for VPTERNLOGD, whose inputs are in the order of Go's operands, last first.
const (
	parity   = operand.U8(0x96)
	choose   = operand.U8(0xca)
	majority = operand.U8(0xe8)
)

// chores is code to place among the rounds, where its branches and loads hide
// behind queued vector work. It may use the first six temporaries.
type chores struct{ early, late func() }

var noChores = chores{func() {}, func() {}}

// rounds runs one block, v.w, over the state in the first registers. It returns
// the registers that then hold the state, to which the old state is yet to be added.
func (v *vector) rounds(c chores) []reg.VecPhysical {
	if v.alg == sha1 {
		return v.sha1Rounds(c)
	}
	return v.sha256Rounds(c)
}

func (v *vector) sha1Rounds(chores chores) []reg.VecPhysical {
	s := v.registers(0, 6)
	a, b, c, d, e, free := s[0], s[1], s[2], s[3], s[4], s[5]
	key, t := v.t[7], v.t
	for i := range 80 {
		if i%20 == 0 {
			v.VPBROADCASTD(v.keys[sha1].Offset(i/20*4), key)
		}
		w := v.w[i%16]
		if i >= 16 {
			w = v.sha1Schedule(i)
		}
		v.VPADDD(key, e, e)
		v.VPADDD(w, e, e)
		// Rotating b into the free register lets the mix overwrite it.
		v.rotateLeft(30, b, free, t[0])
		v.sha1Mix([]operand.U8{choose, parity, majority, parity}[i/20], b, c, d)
		v.VPADDD(b, e, e)
		v.rotateLeft(5, a, t[0], t[1])
		v.VPADDD(t[0], e, e)
		a, b, c, d, e, free = e, a, free, c, d, b

		switch i {
		case 19:
			chores.early()
		case 59:
			chores.late()
		}
	}
	return []reg.VecPhysical{a, b, c, d, e}
}

// sha1Schedule computes word i and returns the register that holds it.
func (v *vector) sha1Schedule(i int) reg.VecPhysical {
	w := v.fetch(v.w[i%16], v.t[2])
	if v.evex {
		v.VPTERNLOGD(parity, v.w[(i-14)%16], v.w[(i-8)%16], w)
		v.VPXORD(v.w[(i-3)%16], w, w)
	} else {
		for _, back := range []int{14, 8, 3} {
			v.VPXOR(v.w[(i-back)%16], w, w)
		}
	}
	v.rotateLeft(1, w, w, v.t[3])
	v.move(w, v.w[i%16])
	return w
}

// sha1Mix replaces b with f(b, c, d).
func (v *vector) sha1Mix(f operand.U8, b, c, d reg.VecPhysical) {
	t := v.t[0]
	if v.evex {
		v.VPTERNLOGD(f, d, c, b)
		return
	}
	v.VPXOR(c, d, t)
	switch f {
	case parity:
		v.VPXOR(t, b, b)
	case choose:
		v.VPAND(t, b, b)
		v.VPXOR(d, b, b)
	case majority:
		v.VPXOR(d, b, b)
		v.VPAND(t, b, b)
		v.VPXOR(d, b, b)
	}
}

// sha256Rounds loops, since all 64 rounds would overflow older CPUs' cache of decoded instructions.
func (v *vector) sha256Rounds(chores chores) []reg.VecPhysical {
	v.sha256Loop(v.keys[sha256], 48, 16, func(i int) {
		v.sha256Round(i, v.w[i])
		v.sha256Schedule(i)
	})
	chores.early()
	for i := range 16 {
		v.sha256Round(i, v.w[i])
		if i == 7 {
			chores.late()
		}
	}
	return v.registers(0, 8)
}

// sha256PaddingRounds runs the constant second block of an extend.
func (v *vector) sha256PaddingRounds() {
	v.sha256Loop(v.paddingKeys, 64, 8, func(i int) { v.sha256Round(i, nil) })
}

func (v *vector) sha256Loop(keys operand.Mem, rounds, unroll int, round func(i int)) {
	if !v.evex {
		s := v.registers(0, 8)
		v.VPXOR(s[1], s[2], v.t[7]) // what the round before the first would have left
	}
	v.LEAQ(keys, roundKeys)
	v.LEAQ(at(roundKeys, 4*rounds), reg.RDX)
	loop := v.here("rounds")
	for i := range unroll {
		round(i)
	}
	v.ADDQ(imm(4*unroll), roundKeys)
	v.CMPQ(roundKeys, reg.RDX)
	v.JNE(loop)
}

// sha256Round takes a nil w when the key already includes it.
func (v *vector) sha256Round(i int, w operand.Op) {
	s := v.registers(0, 8)
	s = slices.Concat(s[8-i%8:], s[:8-i%8])
	a, b, c, d, e, f, g, h := s[0], s[1], s[2], s[3], s[4], s[5], s[6], s[7]
	t := v.t[3]

	v.addWord(at(roundKeys, 4*i), h, t)
	if w != nil {
		v.VPADDD(w, h, h)
	}
	if v.evex {
		v.move(e, t)
		v.VPTERNLOGD(choose, g, f, t)
	} else {
		v.VPXOR(f, g, t)
		v.VPAND(e, t, t)
		v.VPXOR(g, t, t)
	}
	v.VPADDD(t, h, h)
	v.VPADDD(v.sigma(e, 6, 11, 25, false), h, h)
	v.VPADDD(h, d, d)
	if v.evex {
		v.move(c, t)
		v.VPTERNLOGD(majority, a, b, t)
	} else {
		// This round's a^b is the next one's b^c.
		ab, bc := v.t[6+i%2], v.t[7-i%2]
		v.VPXOR(a, b, ab)
		v.VPAND(ab, bc, t)
		v.VPXOR(b, t, t)
	}
	v.VPADDD(t, h, h)
	v.VPADDD(v.sigma(a, 2, 13, 22, false), h, h)
}

// sha256Schedule replaces word i with word i+16.
func (v *vector) sha256Schedule(i int) {
	w := registerFor(v.w[i], v.t[4])
	v.VPADDD(v.w[i], v.sigma(v.fetch(v.w[(i+1)%16], v.t[3]), 7, 18, 3, true), w)
	v.VPADDD(v.w[(i+9)%16], w, w)
	v.VPADDD(v.sigma(v.fetch(v.w[(i+14)%16], v.t[3]), 17, 19, 10, true), w, w)
	v.move(w, v.w[i])
}

// sigma XORs three right rotations of x, the last of which may be a plain
// shift. It uses the first three temporaries and returns one of them.
func (v *vector) sigma(x reg.VecPhysical, first, second, last int, shift bool) reg.VecPhysical {
	sum, t, u := v.t[0], v.t[1], v.t[2]
	if v.evex {
		v.VPRORD(imm(first), x, sum)
		v.VPRORD(imm(second), x, t)
		if shift {
			v.VPSRLD(imm(last), x, u)
		} else {
			v.VPRORD(imm(last), x, u)
		}
		v.VPTERNLOGD(parity, u, t, sum)
		return sum
	}
	rotations := []int{first, second, last}
	if shift {
		rotations = rotations[:2]
		v.VPSRLD(imm(last), x, sum)
	}
	for i, n := range rotations {
		if i == 0 && !shift {
			v.rotateLeft(32-n, x, sum, u)
			continue
		}
		v.rotateLeft(32-n, x, t, u)
		v.VPXOR(t, sum, sum)
	}
	return sum
}
