package main

import (
	"github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

// vector emits code in which each 32-bit lane of a register works on its own
// hash. Registers 0 to 7 hold the state and 8 to 15 are temporaries.
type vector struct {
	*generator
	alg   algorithm
	lanes int
	evex  bool // AVX-512: rotates, three-input logic, masks and 32 registers
	t     []reg.VecPhysical
	w     [16]operand.Op // the message schedule: registers if there are enough, else the stack
}

func (g *generator) newVector(alg algorithm, lanes int, evex bool) *vector {
	v := &vector{generator: g, alg: alg, lanes: lanes, evex: evex}
	v.t = v.registers(8, 8)
	for i := range v.w {
		if evex {
			v.w[i] = vectorRegister(16+i, v.width())
		} else {
			v.w[i] = g.local(v.width())
		}
	}
	return v
}

func vectorRegister(index, width int) reg.VecPhysical {
	spec := map[int]reg.Spec{16: reg.S128, 32: reg.S256, 64: reg.S512}[width]
	return reg.Vector.Lookup(reg.Index(index), spec).(reg.VecPhysical) //nolint:gosec // below 32
}

func (v *vector) width() int { return 4 * v.lanes }

func (v *vector) registers(first, n int) []reg.VecPhysical {
	registers := make([]reg.VecPhysical, n)
	for i := range registers {
		registers[i] = vectorRegister(first+i, v.width())
	}
	return registers
}

func (v *vector) move(from, to operand.Op) {
	switch {
	case from == to:
	case v.evex:
		v.VMOVDQU32(from, to)
	default:
		v.VMOVDQU(from, to)
	}
}

// registerFor returns x if it is a register, else spare.
func registerFor(x operand.Op, spare reg.VecPhysical) reg.VecPhysical {
	if r, ok := x.(reg.VecPhysical); ok {
		return r
	}
	return spare
}

// fetch returns a register that holds x.
func (v *vector) fetch(x operand.Op, spare reg.VecPhysical) reg.VecPhysical {
	r := registerFor(x, spare)
	v.move(x, r)
	return r
}

// addWord adds one word of memory to every lane of x.
func (v *vector) addWord(word operand.Mem, x, spare reg.VecPhysical) {
	if v.evex {
		v.VPADDD_BCST(word, x, x)
		return
	}
	v.VPBROADCASTD(word, spare)
	v.VPADDD(spare, x, x)
}

func (v *vector) rotateLeft(n int, x, to, spare reg.VecPhysical) {
	if v.evex {
		v.VPROLD(imm(n), x, to)
		return
	}
	v.VPSRLD(imm(32-n), x, spare)
	v.VPSLLD(imm(n), x, to)
	v.VPOR(spare, to, to)
}

// transpose turns four rows of four words into four columns, within each 128
// bits. It overwrites the rows and the spares; columns may be the rows.
func (v *vector) transpose(rows, columns, spare []reg.VecPhysical) {
	v.VPUNPCKLDQ(rows[1], rows[0], spare[0])
	v.VPUNPCKHDQ(rows[1], rows[0], spare[1])
	v.VPUNPCKLDQ(rows[3], rows[2], rows[1])
	v.VPUNPCKHDQ(rows[3], rows[2], rows[3])
	v.VPUNPCKLQDQ(rows[1], spare[0], columns[0])
	v.VPUNPCKHQDQ(rows[1], spare[0], columns[1])
	v.VPUNPCKLQDQ(rows[3], spare[1], columns[2])
	v.VPUNPCKHQDQ(rows[3], spare[1], columns[3])
}

// laneAddress emits code to find a lane's bytes, which stay addressable until its next call.
type laneAddress func(lane int) operand.Mem

// loadWords reads consecutive big-endian words from every lane, and no byte
// more, so that word i of all lanes is in words[i]. It uses registers 0 to 15.
func (v *vector) loadWords(address laneAddress, words []operand.Op) {
	swap := v.t[7]
	v.move(v.swapWords, swap)
	fours := len(words) / 4
	paired := v.lanes == 16 && fours%2 == 0
	for four := range fours {
		rows := v.registers(4*(four%2), 4)
		if !paired {
			v.loadRows(address, 16*four, rows)
		} else if four%2 == 0 {
			v.loadRowPairs(address, 16*four, v.registers(0, 8))
		}
		v.transpose(rows, rows, v.t)
		for i, column := range rows {
			word := words[4*four+i]
			swapped := registerFor(word, column)
			v.VPSHUFB(swap, column, swapped)
			v.move(swapped, word)
		}
	}
	for i := 4 * fours; i < len(words); i++ {
		gathered := v.local(v.width())
		for lane := range v.lanes {
			v.MOVL(address(lane).Offset(4*i), reg.EBX)
			v.MOVL(reg.EBX, gathered.Offset(4*lane))
		}
		word := registerFor(words[i], v.t[0])
		v.move(gathered, word)
		v.VPSHUFB(swap, word, word)
		v.move(word, words[i])
	}
}

// loadRows fills row i with 16 bytes each of lanes i, i+4, i+8 and so on.
func (v *vector) loadRows(address laneAddress, offset int, rows []reg.VecPhysical) {
	for i, row := range rows {
		v.VMOVDQU(address(i).Offset(offset), row.AsX())
		for part := 1; part < v.lanes/4; part++ {
			from := address(i + 4*part).Offset(offset)
			if v.evex {
				v.VINSERTI32X4(imm(part), from, row, row)
			} else {
				v.VINSERTI128(imm(part), from, row, row)
			}
		}
	}
}

// loadRowPairs does two loadRows of 16 lanes, with half as many loads.
func (v *vector) loadRowPairs(address laneAddress, offset int, rows []reg.VecPhysical) {
	for i := range 4 {
		for half, r := range v.t[:2] {
			v.VMOVDQU(address(i+8*half).Offset(offset), r.AsY())
			v.VINSERTI64X4(imm(1), address(i+8*half+4).Offset(offset), r, r)
		}
		v.VSHUFI32X4(imm(0b10_00_10_00), v.t[1], v.t[0], rows[i])
		v.VSHUFI32X4(imm(0b11_01_11_01), v.t[1], v.t[0], rows[4+i])
	}
}

// storeWords is the inverse of loadWords.
func (v *vector) storeWords(words []operand.Op, address laneAddress) {
	swap := v.t[7]
	v.move(v.swapWords, swap)
	rows := v.registers(0, len(words))
	for i, row := range rows {
		v.VPSHUFB(swap, v.fetch(words[i], row), row)
	}
	fours := len(words) / 4
	for four := range fours {
		v.transpose(rows[4*four:], rows[4*four:], v.t)
	}
	rest := v.local(v.width() * (len(words) % 4))
	for i, row := range rows[4*fours:] {
		v.move(row, rest.Offset(i*v.width()))
	}
	for lane := range v.lanes {
		to := address(lane)
		for four := range fours {
			switch row, part := rows[4*four+lane%4], lane/4; {
			case part == 0:
				v.VMOVDQU(row.AsX(), to.Offset(16*four))
			case v.evex:
				v.VEXTRACTI32X4(imm(part), row, to.Offset(16*four))
			default:
				v.VEXTRACTI128(imm(part), row, to.Offset(16*four))
			}
		}
		for i := range len(words) % 4 {
			v.MOVL(rest.Offset(i*v.width()+4*lane), reg.EBX)
			v.MOVL(reg.EBX, to.Offset(16*fours+4*i))
		}
	}
}
