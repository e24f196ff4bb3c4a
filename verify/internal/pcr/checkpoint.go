package pcr

import (
	"slices"

	"github.com/imaflow/imaflow/verify/internal/wire"
)

const maxLanes = 3 * len(Hashes)

// Encode writes the replay.
func (r *Replay) Encode(w *wire.Writer) {
	w.Uint(r.base)
	w.Uint(r.searched)
	w.Flags(r.sawViolation)
	w.Count(len(r.registers))
	for _, register := range r.registers {
		w.Uint(uint64(register.Index))
		w.Uint(register.AttestedTo)
		w.Uint(register.Attested)
		w.Uint(register.baseCount)
	}
	w.Bytes(r.trail)
	w.Count(len(r.lanes))
	for i := range r.lanes {
		l := &r.lanes[i]
		w.Count(Slot(l.bank))
		w.Count(int(l.mode))
		w.Fixed(l.base)
		if len(r.trail) > 0 {
			w.Fixed(l.head)
		}
		w.Fixed(l.trail)
	}
}

// Decode reads what Encode wrote.
func (r *Replay) Decode(in *wire.Reader) {
	r.base, r.searched = in.Uint(), in.Uint()
	in.Flags(&r.sawViolation)
	r.registers = make([]Register, in.Count(Count))
	var seen uint64
	for i := range r.registers {
		r.registers[i] = Register{Index: uint32(in.Count(Count - 1)), AttestedTo: in.Uint(), Attested: in.Uint(), baseCount: in.Uint()}
		in.Require(seen&(1<<r.registers[i].Index) == 0, "a register is listed twice")
		seen |= 1 << r.registers[i].Index
	}
	in.Require(r.find(IMA) == 0, "the first register is not PCR 10")
	r.trail = slices.Clone(in.Bytes())
	in.Require(len(r.trail) == 0 || int(slices.Max(r.trail)) < len(r.registers), "a record is in an unknown register")
	r.lanes = make([]lane, in.Count(maxLanes))
	for i := range r.lanes {
		l := &r.lanes[i]
		l.bank = Hashes[in.Count(len(Hashes)-1)]
		l.mode = mode(in.Count(int(paddedViolations)))
		l.base = slices.Clone(in.Fixed(len(r.registers) * l.bank.Size()))
		if len(r.trail) > 0 || in.Version == 1 {
			l.head = slices.Clone(in.Fixed(len(r.registers) * l.bank.Size()))
		} else {
			l.head = slices.Clone(l.base)
		}
		l.trail = slices.Clone(in.Fixed(len(r.trail) * l.bank.Size()))
	}
}
