package main

import (
	"github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

const (
	// A sum routine hashes the messages of at most longest bytes, and leaves
	// the others' part of dst alone. Lengths must be below 1<<28.
	sumSignature = "func(dst *byte, messages [][]byte, longest int)"

	lengthOffset = 56                       // a block with fewer message bytes than this is the last
	lowestLeft   = lengthOffset - blockSize // the least that is left when a last block starts
	tailStride   = 3 * blockSize
	sliceSize    = 24
)

// queue deals messages to lanes as they fall free. Its fields are arrays on
// the stack, indexed by lane.
//
// A lane's last 64 bytes are copied to end where a fixed run of padding starts.
// So every block is read whole and without a branch, from end-left while 64
// bytes are left and from padding-left after that.
type queue struct {
	*generator
	alg      algorithm
	end      operand.Mem // pointer: just past the message
	padding  operand.Mem // pointer: just past the copy of its last bytes
	digest   operand.Mem // pointer: where its digest goes
	finished operand.Mem // pointer: where the digest of the lane's previous message goes
	left     operand.Mem // int32: bytes not yet hashed; negative if only the length is to come
	bits     operand.Mem // uint32: the length in bits
}

var (
	lastMessage = reg.RSI // just past the last slice header
	lane        = reg.RDI
	laneSet     = reg.R14
)

// newQueue sets up the lanes and fills them.
func (g *generator) newQueue(alg algorithm, lanes int) *queue {
	q := &queue{
		generator: g, alg: alg,
		end: g.local(8 * lanes), padding: g.local(8 * lanes), digest: g.local(8 * lanes), finished: g.local(8 * lanes),
		left: g.local(4 * lanes), bits: g.local(4 * lanes),
	}
	g.Load(g.Param("dst"), nextDigest)
	g.Load(g.Param("messages").Base(), nextMessage)
	g.Load(g.Param("messages").Len(), reg.RAX)
	g.IMUL3Q(imm(sliceSize), reg.RAX, lastMessage)
	g.ADDQ(nextMessage, lastMessage)

	g.MOVL(operand.U32(1<<lanes-1), doneLanes.As32())
	g.MOVQ(doneLanes, busyLanes)
	g.LEAQ(g.local(lanes*tailStride).Offset(blockSize), reg.RAX)
	g.VPXOR(reg.X0, reg.X0, reg.X0)
	q.forDoneLanes(func() {
		for offset := 0; offset < blockSize-lowestLeft; offset += 16 {
			g.VMOVDQU(reg.X0, at(reg.RAX, offset))
		}
		g.MOVB(imm(0x80), at(reg.RAX, 0))
		g.MOVQ(reg.RAX, q.padding.Idx(lane, 8))
		g.MOVL(operand.U32(0), q.left.Idx(lane, 4))
		g.ADDQ(operand.U32(tailStride), reg.RAX)
	})
	q.refill(reg.X0)
	return q
}

// forDoneLanes runs body with each member of doneLanes in lane.
func (q *queue) forDoneLanes(body func()) {
	end := q.newLabel("noLanes")
	q.MOVQ(doneLanes, laneSet)
	q.TESTQ(laneSet, laneSet)
	q.JZ(end)
	loop := q.here("lane")
	q.TZCNTQ(laneSet, lane)
	body()
	q.BLSRQ(laneSet, laneSet)
	q.JNZ(loop)
	q.place(end)
}

// refill gives each of doneLanes its next message, or takes it out of busyLanes.
func (q *queue) refill(spare reg.Register) {
	q.forDoneLanes(func() {
		idle, filled := q.newLabel("idle"), q.newLabel("filled")
		end, length := reg.RAX, reg.RCX
		q.MOVQ(q.digest.Idx(lane, 8), reg.RAX)
		q.MOVQ(reg.RAX, q.finished.Idx(lane, 8))

		take := q.here("take")
		q.CMPQ(nextMessage, lastMessage)
		q.JEQ(idle)
		q.MOVQ(at(nextMessage, 0), end)
		q.MOVQ(at(nextMessage, 8), length)
		q.MOVQ(nextDigest, q.digest.Idx(lane, 8))
		q.ADDQ(imm(sliceSize), nextMessage)
		q.ADDQ(imm(q.alg.size()), nextDigest)
		q.CMPQ(length, q.Load(q.Param("longest"), reg.RBX))
		q.JGT(take)

		q.prefetch()
		q.ADDQ(length, end)
		q.MOVQ(end, q.end.Idx(lane, 8))
		q.MOVL(length.As32(), q.left.Idx(lane, 4))
		q.LEAL(at(length, 0).Idx(length, 1), reg.EBX)
		q.SHLL(imm(2), reg.EBX)
		q.MOVL(reg.EBX, q.bits.Idx(lane, 4))
		q.copyTail(end, length, spare, filled)

		q.place(idle)
		q.BTRQ(lane, busyLanes)
		q.place(filled)
	})
}

// prefetch asks for the start of a message that is some way down the queue.
func (q *queue) prefetch() {
	const messagesAhead, lines = 16, 6
	q.LEAQ(at(nextMessage, messagesAhead*sliceSize), reg.RBX)
	q.CMPQ(reg.RBX, lastMessage)
	q.CMOVQHI(lastMessage, reg.RBX)
	q.MOVQ(at(reg.RBX, -sliceSize), reg.RBX)
	for line := range lines {
		q.PREFETCHT0(at(reg.RBX, line*cacheLine))
	}
}

// copyTail copies up to 64 bytes before end to just before the lane's padding,
// reading nothing outside the message, and jumps to done.
func (q *queue) copyTail(end, length, spare reg.Register, done operand.LabelRef) {
	padding, offset, start := reg.RDX, reg.RBX, length
	tiny := q.newLabel("tiny")
	q.MOVQ(q.padding.Idx(lane, 8), padding)
	q.NEGQ(start)
	q.CMPQ(start, operand.I8(-16))
	q.JGT(tiny)
	for back := 16; back <= blockSize; back += 16 {
		q.MOVQ(operand.I32(-back), offset) //nolint:gosec // at most 64
		if back > 16 {
			q.CMPQ(start, offset)
			q.CMOVQGT(start, offset)
		}
		q.VMOVDQU(at(end, 0).Idx(offset, 1), spare)
		q.VMOVDQU(spare, at(padding, 0).Idx(offset, 1))
	}
	q.JMP(done)

	q.place(tiny)
	q.TESTQ(start, start)
	q.JZ(done)
	q.MOVBLZX(at(end, 0).Idx(start, 1), reg.EBX)
	q.MOVB(reg.BL, at(padding, 0).Idx(start, 1))
	q.INCQ(start)
	q.JMP(tiny)
}
