package pcr

import (
	"crypto"
	"crypto/sha1"
	"math/bits"
	"slices"
)

// mode is what a kernel extends a bank with.
type mode uint8

const (
	// native is the bank's own hash of the template data.
	native mode = iota
	// padded is the SHA-1 digest followed by zeros, where the kernel lacked the bank's hash.
	padded
	// paddedViolations also pads a violation's 20 bytes of ones, as old kernels do.
	paddedViolations
)

// A lane replays one bank under one guess about the kernel, until a quote settles it.
type lane struct {
	bank crypto.Hash
	mode mode
	// base and head hold each register's value before and after the trail.
	base, head []byte
	// trail holds, for each record after the base, the value its register took.
	trail []byte
}

// Register is a PCR that the log names.
type Register struct {
	Index uint32
	// AttestedTo is the record up to which a quote covers it, and Attested the number of
	// its own records among those.
	AttestedTo, Attested uint64
	// baseCount is the number of its records before the trail.
	baseCount uint64
}

// Replay holds the registers of one log, and their values after each recent record.
type Replay struct {
	lanes     []lane
	registers []Register
	// base is the number of records before the trail.
	base uint64
	// trail holds, for each later record, its position in registers.
	trail        []uint8
	sawViolation bool
	// searched is how far a claim that may fail again has been looked for.
	searched uint64
}

// Start prepares the replay of a new log. The banks in unsettled may turn out to be padded.
func (r *Replay) Start(banks, unsettled Banks) {
	*r = Replay{}
	for _, bank := range Hashes {
		if !banks.Has(bank) {
			continue
		}
		r.lanes = append(r.lanes, lane{bank: bank})
		if bank != crypto.SHA1 && unsettled.Has(bank) {
			r.lanes = append(r.lanes, lane{bank: bank, mode: padded})
		}
	}
	r.register(IMA)
}

// Records returns the number of records replayed.
func (r *Replay) Records() uint64 { return r.base + uint64(len(r.trail)) }

// Registers returns PCR 10 and every other that the log has named.
func (r *Replay) Registers() []Register { return r.registers }

// Names reports whether a register is one of Registers.
func (r *Replay) Names(index uint32) bool { return r.find(index) >= 0 }

// AttestedTo returns the watermark of a register.
func (r *Replay) AttestedTo(index uint32) uint64 {
	if at := r.find(index); at >= 0 {
		return r.registers[at].AttestedTo
	}
	return 0
}

// Attested returns the number of records that quotes cover.
func (r *Replay) Attested() (records uint64) {
	for i := range r.registers {
		records += r.registers[i].Attested
	}
	return records
}

// Banks returns the banks being replayed.
func (r *Replay) Banks() (banks Banks) {
	for i := range r.lanes {
		banks = banks.With(r.lanes[i].bank)
	}
	return banks
}

// Needs returns the hashes of each record that Append reads.
func (r *Replay) Needs() (hashes Banks) {
	for i := range r.lanes {
		hashes = hashes.With(r.lanes[i].source())
	}
	return hashes
}

// Value returns a register's value after the last record: native, unless settled otherwise.
func (r *Replay) Value(bank crypto.Hash, index uint32) []byte {
	at := slices.IndexFunc(r.lanes, func(l lane) bool { return l.bank == bank })
	return r.lanes[at].value(r.lanes[at].head, r.find(index))
}

// Size returns the bytes held.
func (r *Replay) Size() int {
	size := cap(r.trail)
	for i := range r.lanes {
		size += cap(r.lanes[i].trail) + 2*cap(r.lanes[i].base)
	}
	return size
}

// Keep forgets all but the latest records, once twice that many have gathered.
func (r *Replay) Keep(records int) {
	if len(r.trail) > 2*records {
		r.advance(len(r.trail) - records)
	}
}

// Compact gives back the room of an empty trail.
func (r *Replay) Compact() {
	if len(r.trail) > 0 {
		return
	}
	r.trail = nil
	for i := range r.lanes {
		r.lanes[i].trail = nil
	}
	if len(r.lanes) < cap(r.lanes) {
		r.lanes = append(make([]lane, 0, len(r.lanes)), r.lanes...)
	}
}

// spareTrail is the capacity, in records, that an emptied trail may keep for the next batch.
const spareTrail = 1024

// advance moves the base past the first n records of the trail.
func (r *Replay) advance(n int) {
	var moved uint64
	for at := n - 1; at >= 0; at-- {
		slot := r.trail[at]
		r.registers[slot].baseCount++
		if moved&(1<<slot) != 0 {
			continue
		}
		moved |= 1 << slot
		for i := range r.lanes {
			l := &r.lanes[i]
			copy(l.value(l.base, int(slot)), l.value(l.trail, at))
		}
	}
	release := n == len(r.trail) && cap(r.trail) > max(spareTrail, 4*n)
	r.base += uint64(n)
	r.trail = slices.Delete(r.trail, 0, n)
	if release {
		r.trail = nil
	}
	for i := range r.lanes {
		l := &r.lanes[i]
		l.trail = l.trail[:copy(l.trail, l.trail[n*l.bank.Size():])]
		if release {
			l.trail = nil
		}
	}
}

func (r *Replay) find(index uint32) int {
	for i := range r.registers {
		if r.registers[i].Index == index {
			return i
		}
	}
	return -1
}

// register returns the position of a register, adding it at zero if it is new.
func (r *Replay) register(index uint32) int {
	if at := r.find(index); at >= 0 {
		return at
	}
	r.registers = append(r.registers, Register{Index: index})
	for i := range r.lanes {
		l := &r.lanes[i]
		l.base = append(l.base, make([]byte, l.bank.Size())...)
		l.head = append(l.head, make([]byte, l.bank.Size())...)
	}
	return len(r.registers) - 1
}

// forkAtViolation adds the lanes that differ from the padded ones from the first violation on.
func (r *Replay) forkAtViolation() {
	r.sawViolation = true
	for _, l := range r.lanes {
		if l.mode == padded {
			r.lanes = append(r.lanes, lane{
				bank: l.bank, mode: paddedViolations,
				base: slices.Clone(l.base), head: slices.Clone(l.head), trail: slices.Clone(l.trail),
			})
		}
	}
}

func (l *lane) source() crypto.Hash {
	if l.mode == native {
		return l.bank
	}
	return crypto.SHA1
}

func (l *lane) value(values []byte, at int) []byte {
	size := l.bank.Size()
	return values[at*size : (at+1)*size]
}

func (l *lane) markViolation(digest []byte) {
	clear(digest)
	if l.mode == paddedViolations {
		digest = digest[:sha1.Size]
	}
	for i := range digest {
		digest[i] = 0xff
	}
}

// lowest returns the index of the lowest bit set.
func lowest(set uint64) uint32 { return uint32(bits.TrailingZeros64(set)) }
