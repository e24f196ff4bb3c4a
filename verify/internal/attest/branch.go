package attest

import (
	"crypto/sha256"
	"encoding/binary"
	"slices"

	"github.com/imaflow/imaflow/verify/internal/millis"
	"github.com/imaflow/imaflow/verify/internal/wire"
)

// A host that sends on two partitions can be followed by two workers at once, which give the
// same record numbers to different records. So a branch of a stream takes its records from
// one partition, and a watermark attests only the rows of its own branch.

// maxPastBranches is how many branches may wait for a quote. Older ones stay unattested.
const maxPastBranches = 32

// A pastBranch ended at record last, before a quote had covered it.
type pastBranch struct{ id, last uint64 }

// noPartition is that of a branch that must take no more records.
const noPartition = -1

// branchIfMoved comes before a message moves the stream on. Any other message must leave the
// branch alone: a worker may never hear of it, and would write other rows than one that has.
func (v *Visit) branchIfMoved() {
	s, b := v.Stream, v.Batch
	if !b.HasPosition || s.partition == b.Position.Partition {
		return
	}
	s.startBranch(b.Position, v.Now)
	for _, register := range s.Replay.Registers() {
		if register.AttestedTo > 0 {
			v.reportWatermark(s.branch, register.Index, register.AttestedTo)
		}
	}
}

func (s *Stream) startBranch(p Position, now millis.Time) {
	last, past := s.next-1, s.pastBranches
	if !s.Covered() && (len(past) == 0 || past[len(past)-1].last < last) {
		s.pastBranches = append(past[max(0, len(past)+1-maxPastBranches):], pastBranch{s.branch, last})
	}
	var seed []byte
	for _, n := range [...]uint64{s.branch, s.next, uint64(p.Partition), uint64(p.Offset), uint64(now)} {
		seed = binary.BigEndian.AppendUint64(seed, n)
	}
	sum := sha256.Sum256(seed)
	s.branch, s.partition = binary.BigEndian.Uint64(sum[:])|1, p.Partition
}

// reportWatermarks reports the PCRs that a quote has just attested up to that record.
func (v *Visit) reportWatermarks(record uint64) {
	s, everyPCR := v.Stream, record
	for _, register := range s.Replay.Registers() {
		everyPCR = min(everyPCR, register.AttestedTo)
		if register.AttestedTo != record {
			continue
		}
		for _, past := range s.pastBranches {
			v.reportWatermark(past.id, register.Index, min(record, past.last))
		}
		v.reportWatermark(s.branch, register.Index, record)
	}
	s.pastBranches = slices.DeleteFunc(s.pastBranches, func(past pastBranch) bool { return past.last <= everyPCR })
}

func (v *Visit) reportWatermark(branch uint64, index uint32, record uint64) {
	w := &v.engine.watermark
	*w = Watermark{Origin: v.Origin(), PCR: index, Record: record}
	w.Branch = branch
	v.Out.Watermark(w)
}

func (s *Stream) encodeBranches(w *wire.Writer) {
	w.Uint(s.branch)
	w.Int(int64(s.partition))
	w.Count(len(s.pastBranches))
	for _, past := range s.pastBranches {
		w.Uint(past.id)
		w.Uint(past.last)
	}
}

func (s *Stream) decodeBranches(r *wire.Reader) {
	s.branch, s.partition = r.Uint(), int32(r.Int())
	for range r.Count(maxPastBranches) {
		s.pastBranches = append(s.pastBranches, pastBranch{r.Uint(), r.Uint()})
	}
}

// Unsettled reports whether the host has sent to another partition since its last accepted quote.
func (h *Host) Unsettled() bool {
	others := h.positions[:max(0, len(h.positions)-1)]
	return h.proven != nil && slices.ContainsFunc(others, func(p position) bool { return p.time >= h.lastQuote })
}
