package main

import (
	"github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

// streams emits code on the SHA extensions. One stream waits on the latency of
// each round instruction, so a second runs largely in its gaps.
type streams struct {
	*generator
	alg  algorithm
	each []stream
}

// stream keeps its words as the instructions want them. For SHA-1 the first of
// each four is highest, and the state is ABCD and E. For SHA-256 the first is
// lowest, and the state is ABEF and CDGH.
type stream struct {
	state [2]reg.VecPhysical
	w     [4]reg.VecPhysical
	saved operand.Mem // the state before the block
}

var (
	streamKey   = reg.X0 // implied by SHA256RNDS2
	streamSpare = reg.X13
	streamSwap  = reg.X14
)

func (g *generator) newStreams(alg algorithm, n int) *streams {
	s := &streams{generator: g, alg: alg, each: make([]stream, n)}
	for i := range s.each {
		x := func(j int) reg.VecPhysical { return vectorRegister(1+6*i+j, 16) }
		s.each[i] = stream{
			state: [2]reg.VecPhysical{x(0), x(1)},
			w:     [4]reg.VecPhysical{x(2), x(3), x(4), x(5)},
			saved: g.local(32),
		}
	}
	if alg == sha1 {
		g.VMOVDQU(g.reverseBytes, streamSwap)
	} else {
		g.VMOVDQU(g.swapWords, streamSwap)
	}
	return s
}

func (s *streams) reset(st stream) {
	for i, r := range st.state {
		s.VMOVDQU(s.initialPacked[s.alg].Offset(16*i), r)
	}
}

func (s *streams) loadWords(from operand.Mem, to reg.VecPhysical) {
	s.VMOVDQU(from, to)
	s.VPSHUFB(streamSwap, to, to)
}

// stateToWords makes the state the first words of the next block.
func (s *streams) stateToWords(st stream) {
	if s.alg == sha1 {
		s.VMOVDQA(st.state[0], st.w[0])
		s.VMOVDQA(st.state[1], st.w[1])
		return
	}
	s.VSHUFPS(imm(0b10_11_10_11), st.state[1], st.state[0], st.w[0])
	s.VSHUFPS(imm(0b00_01_00_01), st.state[1], st.state[0], st.w[1])
}

// loadDigest reads a digest into the first words of the block.
func (s *streams) loadDigest(from operand.Mem, st stream) {
	s.loadWords(from, st.w[0])
	if s.alg == sha1 {
		s.VMOVD(from.Offset(16), st.w[1])
		s.VPSHUFB(streamSwap, st.w[1], st.w[1])
	} else {
		s.loadWords(from.Offset(16), st.w[1])
	}
}

// storeDigest is the inverse of loadDigest.
func (s *streams) storeDigest(st stream, to operand.Mem) {
	s.VPSHUFB(streamSwap, st.w[0], streamSpare)
	s.VMOVDQU(streamSpare, to)
	s.VPSHUFB(streamSwap, st.w[1], streamSpare)
	if s.alg == sha1 {
		s.VMOVD(streamSpare, to.Offset(16))
	} else {
		s.VMOVDQU(streamSpare, to.Offset(16))
	}
}

// compress hashes each stream's block into its state, with chore placed halfway.
func (s *streams) compress(chore func()) {
	groups, fourRounds := 16, s.sha256Rounds
	if s.alg == sha1 {
		groups, fourRounds = 20, s.sha1Rounds
	}
	s.saveState()
	for i := range groups {
		for _, st := range s.each {
			fourRounds(st, i)
		}
		if i == groups/2 {
			chore()
		}
	}
	s.addSavedState()
}

// compressPadding hashes the constant second block of a SHA-256 extend.
func (s *streams) compressPadding() {
	s.saveState()
	for i := range 32 {
		s.VMOVQ(s.paddingKeys.Offset(8*i), streamKey)
		for _, st := range s.each {
			s.SHA256RNDS2(streamKey, st.state[i%2], st.state[1-i%2])
		}
	}
	s.addSavedState()
}

func (s *streams) saveState() {
	for _, st := range s.each {
		s.VMOVDQU(st.state[0], st.saved)
		s.VMOVDQU(st.state[1], st.saved.Offset(16))
	}
}

func (s *streams) addSavedState() {
	for _, st := range s.each {
		s.VPADDD(st.saved, st.state[0], st.state[0])
		if s.alg == sha1 {
			s.SHA1NEXTE(st.saved.Offset(16), st.state[1])
		} else {
			s.VPADDD(st.saved.Offset(16), st.state[1], st.state[1])
		}
	}
}

// sha1Rounds leaves, in place of E, the ABCD from which SHA1NEXTE derives it.
func (s *streams) sha1Rounds(st stream, i int) {
	abcd, e, w := st.state[0], st.state[1], st.w[i%4]
	if i == 0 {
		s.VPADDD(w, e, e)
	} else {
		s.SHA1NEXTE(w, e)
	}
	s.VMOVDQA(abcd, streamSpare)
	s.SHA1RNDS4(imm(i/5), e, abcd)
	s.VMOVDQA(streamSpare, e)
	if i < 16 {
		s.SHA1MSG1(st.w[(i+1)%4], w)
		s.VPXOR(st.w[(i+2)%4], w, w)
		s.SHA1MSG2(st.w[(i+3)%4], w)
	}
}

func (s *streams) sha256Rounds(st stream, i int) {
	w := st.w[i%4]
	s.VPADDD(s.keys[sha256].Offset(16*i), w, streamKey)
	s.SHA256RNDS2(streamKey, st.state[0], st.state[1])
	s.VPSHUFD(imm(0b11_10), streamKey, streamKey)
	s.SHA256RNDS2(streamKey, st.state[1], st.state[0])
	if i < 12 {
		s.SHA256MSG1(st.w[(i+1)%4], w)
		s.VPALIGNR(imm(4), st.w[(i+2)%4], st.w[(i+3)%4], streamSpare)
		s.VPADDD(streamSpare, w, w)
		s.SHA256MSG2(st.w[(i+3)%4], w)
	}
}
