package main

import (
	"github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

// laneSum is a sum routine that hashes one block of every lane at each step.
type laneSum struct {
	*vector
	queue   *queue
	blocks  operand.Mem // each lane's next block
	state   operand.Mem // word by word
	digests operand.Mem // the same in digest byte order, before done lanes start afresh
	done    operand.Mem // doneLanes as a vector, where there are no mask registers
}

func (g *generator) sumLanes(alg algorithm, name string, lanes int, evex bool) {
	g.function("sum"+alg.name+name, sumSignature)
	g.alignFrame()
	s := laneSum{
		vector: g.newVector(alg, lanes, evex), blocks: g.local(8 * lanes),
		state: g.local(alg.size() * lanes), digests: g.local(alg.size() * lanes), done: g.local(4 * lanes),
	}
	s.queue = g.newQueue(alg, lanes)
	s.locateBlocks()
	for i := range alg.words {
		g.VPBROADCASTD(g.initial[alg].Offset(4*i), s.t[0])
		s.move(s.t[0], s.word(s.state, i))
	}

	step := g.here("step")
	s.loadWords(func(lane int) operand.Mem {
		g.MOVQ(s.blocks.Offset(8*lane), reg.RAX)
		return at(reg.RAX, 0)
	}, s.w[:])
	s.advance()
	for i, r := range s.registers(0, alg.words) {
		s.move(s.word(s.state, i), r)
	}
	s.finishBlock(s.rounds(chores{
		early: func() { s.queue.refill(s.t[0].AsX()) },
		late:  s.locateBlocks,
	}))
	g.TESTQ(busyLanes, busyLanes)
	g.JNZ(step)
	g.VZEROUPPER()
	g.RET()
}

func (s *laneSum) word(words operand.Mem, i int) operand.Mem { return words.Offset(i * s.width()) }

// locateBlocks works on half of the lanes at a time, as pointers are twice as wide as words.
func (s *laneSum) locateBlocks() {
	left, base, whole, isTail := s.t[0], s.t[1], s.t[2], s.t[3]
	s.VPBROADCASTD(s.numbers[blockSize], whole)
	if s.evex {
		s.VPSRLQ(imm(32), whole, whole)
	} else {
		s.VPMOVSXDQ(whole.AsX(), whole)
	}
	for half := range 2 {
		s.VPMOVSXDQ(s.queue.left.Offset(half*s.width()/2), left)
		s.move(s.word(s.queue.end, half), base)
		if s.evex {
			s.VPCMPGTQ(left, whole, reg.K2)
			s.VMOVDQU64(s.word(s.queue.padding, half), reg.K2, base)
		} else {
			s.VPCMPGTQ(left, whole, isTail)
			s.VPBLENDVB(isTail, s.word(s.queue.padding, half), base, base)
		}
		s.VPSUBQ(left, base, base)
		s.move(base, s.word(s.blocks, half))
	}
}

// advance finds the lanes whose block is their last, puts their length into
// it, and moves every lane on. Idle lanes stay within their padding.
func (s *laneSum) advance() {
	left, t, done := s.t[0], s.t[1], s.t[2]
	s.move(s.queue.left, left)
	s.VPBROADCASTD(s.numbers[lengthOffset], t)
	if s.evex {
		s.VPCMPGTD(left, t, reg.K1)
		s.KMOVW(reg.K1, doneLanes.As32())
		s.VMOVDQU32(s.queue.bits, reg.K1, s.w[15])
	} else {
		s.VPCMPGTD(left, t, done)
		s.move(done, s.done)
		s.VMOVMSKPS(done, doneLanes.As32())
		s.VPAND(s.queue.bits, done, t)
		s.VPOR(s.w[15], t, t)
		s.move(t, s.w[15])
	}
	s.ANDQ(busyLanes, doneLanes)
	s.VPBROADCASTD(s.numbers[blockSize], t)
	s.VPSUBD(t, left, left)
	s.VPBROADCASTD(s.numbers[lowestLeft], t)
	s.VPMAXSD(t, left, left)
	s.move(left, s.queue.left)
}

// finishBlock updates the state, and writes out and resets that of done lanes.
func (s *laneSum) finishBlock(state []reg.VecPhysical) {
	t, swap, done := s.t[0], s.t[1], s.t[2]
	s.move(s.swapWords, swap)
	if !s.evex {
		s.move(s.done, done)
	}
	for i, r := range state {
		s.VPADDD(s.word(s.state, i), r, r)
		s.VPSHUFB(swap, r, t)
		s.move(t, s.word(s.digests, i))
		if initial := s.initial[s.alg].Offset(4 * i); s.evex {
			s.VPBROADCASTD(initial, reg.K1, r)
		} else {
			s.VPBROADCASTD(initial, t)
			s.VPBLENDVB(done, t, r, r)
		}
		s.move(r, s.word(s.state, i))
	}
	s.queue.forDoneLanes(func() {
		s.MOVQ(s.queue.finished.Idx(lane, 8), reg.RAX)
		for i := range state {
			s.MOVL(s.word(s.digests, i).Idx(lane, 4), reg.EBX)
			s.MOVL(reg.EBX, at(reg.RAX, 4*i))
		}
	})
}

// sumStreams emits a sum routine of two lanes on the SHA extensions.
func (g *generator) sumStreams(alg algorithm) {
	g.function("sum"+alg.name+"SHANIPair", sumSignature)
	g.alignFrame()
	s := g.newStreams(alg, 2)
	q := g.newQueue(alg, len(s.each))
	for _, st := range s.each {
		s.reset(st)
	}

	step := g.here("step")
	g.XORL(doneLanes.As32(), doneLanes.As32())
	for i := len(s.each) - 1; i >= 0; i-- {
		s.loadBlock(q, i)
	}
	g.ANDQ(busyLanes, doneLanes)
	s.compress(func() { q.refill(streamSpare) })
	for i, st := range s.each {
		unfinished := g.newLabel("unfinished")
		g.TESTB(imm(1<<i), doneLanes.As8())
		g.JZ(unfinished)
		g.MOVQ(q.finished.Offset(8*i), reg.RAX)
		s.stateToWords(st)
		s.storeDigest(st, at(reg.RAX, 0))
		s.reset(st)
		g.place(unfinished)
	}
	g.TESTQ(busyLanes, busyLanes)
	g.JNZ(step)
	g.RET()
}

// loadBlock reads lane i's next block, moves the lane on, and shifts into
// doneLanes whether that block is its last.
func (s *streams) loadBlock(q *queue, i int) {
	block, bits, left, t := reg.RAX, reg.EBX, reg.RCX, reg.RDX
	st := s.each[i]
	s.MOVLQSX(q.left.Offset(4*i), left)
	s.MOVQ(q.end.Offset(8*i), block)
	s.CMPQ(left, imm(blockSize))
	s.CMOVQLT(q.padding.Offset(8*i), block)
	s.SUBQ(left, block)
	for j, w := range st.w {
		s.loadWords(at(block, 16*j), w)
	}

	s.XORL(bits, bits)
	s.XORL(t.As32(), t.As32())
	s.CMPQ(left, imm(lengthOffset))
	s.CMOVLLT(q.bits.Offset(4*i), bits)
	s.SETLT(t.As8())
	s.LEAQ(at(t, 0).Idx(doneLanes, 2), doneLanes)
	s.VMOVD(bits, streamSpare)
	if s.alg == sha256 {
		s.VPSLLDQ(imm(12), streamSpare, streamSpare)
	}
	s.VPOR(streamSpare, st.w[3], st.w[3])

	s.SUBQ(imm(blockSize), left)
	s.MOVQ(operand.I32(lowestLeft), t)
	s.CMPQ(left, t)
	s.CMOVQLT(t, left)
	s.MOVL(left.As32(), q.left.Offset(4*i))
}
