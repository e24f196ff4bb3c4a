package main

import (
	"github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

// An extend routine takes every one of its lanes through steps extends, at
// least one. Each step reads all lanes' digests before it writes a value, so
// values may be digests, and two lanes may be given the same chain.
const extendSignature = "func(starts, digests, values *[16]*byte, steps int)"

// chainAddresses starts an extend routine.
func (g *generator) chainAddresses() (starts, digests, values laneAddress) {
	address := func(param string, pointers reg.Register) laneAddress {
		g.Load(g.Param(param), pointers)
		return func(lane int) operand.Mem {
			g.MOVQ(at(pointers, 8*lane), reg.RAX)
			return at(reg.RAX, 0).Idx(chainOffset, 1)
		}
	}
	g.Load(g.Param("steps"), stepsLeft)
	g.XORL(chainOffset.As32(), chainOffset.As32())
	return address("starts", reg.RCX), address("digests", reg.RSI), address("values", reg.RDI)
}

func (g *generator) repeatSteps(alg algorithm, step operand.LabelRef) {
	g.ADDQ(imm(alg.size()), chainOffset)
	g.DECQ(stepsLeft)
	g.JNZ(step)
}

func (g *generator) extendLanes(alg algorithm, name string, lanes int, evex bool) {
	g.function("extend"+alg.name+name, extendSignature)
	g.alignFrame()
	v := g.newVector(alg, lanes, evex)
	starts, digests, values := g.chainAddresses()
	// A value stays where the next block needs it, in the first words of the schedule.
	value := v.w[:alg.words]
	v.loadWords(starts, value)

	step := g.here("step")
	v.loadWords(digests, v.w[alg.words:2*alg.words])
	for i := 2 * alg.words; i < len(v.w); i++ {
		word := registerFor(v.w[i], v.t[0])
		g.VPBROADCASTD(g.sha1Padding.Offset(4*((i-8)^3)), word)
		v.move(word, v.w[i])
	}
	for i, r := range v.registers(0, alg.words) {
		g.VPBROADCASTD(g.initial[alg].Offset(4*i), r)
	}
	state := v.rounds(noChores)
	for i, r := range state {
		v.addWord(g.initial[alg].Offset(4*i), r, v.t[0])
		v.move(r, value[i])
	}
	if alg == sha256 {
		v.sha256PaddingRounds()
		for i, r := range state {
			g.VPADDD(value[i], r, r)
			v.move(r, value[i])
		}
	}
	v.storeWords(value, values)
	g.repeatSteps(alg, step)
	g.VZEROUPPER()
	g.RET()
}

func (g *generator) extendStreams(alg algorithm, name string, n int) {
	g.function("extend"+alg.name+name, extendSignature)
	g.alignFrame()
	s := g.newStreams(alg, n)
	starts, digests, values := g.chainAddresses()
	for i, st := range s.each {
		s.loadDigest(starts(i), st)
	}

	step := g.here("step")
	for i, st := range s.each {
		s.appendDigest(digests(i), st)
		s.reset(st)
	}
	s.compress(func() {})
	if alg == sha256 {
		s.compressPadding()
	}
	for i, st := range s.each {
		s.stateToWords(st)
		s.storeDigest(st, values(i))
	}
	g.repeatSteps(alg, step)
	g.RET()
}

// appendDigest completes a block that starts with a PCR's value.
func (s *streams) appendDigest(digest operand.Mem, st stream) {
	if s.alg == sha256 {
		s.loadWords(digest, st.w[2])
		s.loadWords(digest.Offset(16), st.w[3])
		return
	}
	s.loadWords(digest, streamSpare)
	s.VPSRLDQ(imm(4), streamSpare, streamSpare)
	s.VPOR(streamSpare, st.w[1], st.w[1])
	s.VMOVQ(digest.Offset(12), st.w[2])
	s.VPSHUFB(streamSwap, st.w[2], st.w[2])
	s.VPOR(s.sha1Padding, st.w[2], st.w[2])
	s.VMOVDQU(s.sha1Padding.Offset(16), st.w[3])
}
