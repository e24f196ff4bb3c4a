package pcr

import (
	"bytes"
	"crypto"
	"crypto/sha512"
	"slices"

	"github.com/imaflow/imaflow/verify/multihash"
)

// Selection is a set of registers in one bank.
type Selection struct {
	Bank crypto.Hash
	PCRs uint64
}

// Claim is a statement about registers at some point of a log.
type Claim struct {
	Selections []Selection
	// Digest is the hash of the selected values in order. Without one, Values are the claim.
	Hash   crypto.Hash
	Digest []byte
	// Values fill in the selected registers that are not replayed.
	Values Values
	// MayFail is set when a failure to match does not end the replay, so that it can be repeated.
	MayFail bool
}

// Match is the outcome of comparing a Claim with a Replay.
type Match struct {
	Found bool
	// Records is the length of the prefix that matches.
	Records uint64
	// Covered has a bit for each register that was both replayed and selected.
	Covered uint64
	// Padded are the banks that matched as padded SHA-1.
	Padded Banks
	// Missing is a selected register with neither a replay nor a value; its Bank is zero if
	// there is none. Zeros stood in for it, so a failure to match proves nothing.
	Missing Value
	// Zeroed has a bit for each register that matched as zeros, in place of its given value.
	Zeroed uint64
}

// Matcher searches replays. It holds only scratch space and the last match's values.
type Matcher struct {
	// composite is the selected values in order, as the TPM hashes them.
	composite []byte
	// wanted is the composite that the claim describes, when that is known.
	wanted []byte
	places []place
	// choice is the lane being tried for each bank.
	choice [len(Hashes)]int

	copies   []byte
	messages [][]byte
	ends     []int
	sums     []byte
}

// A place is where a selected register lies in the composite.
type place struct {
	bank   crypto.Hash
	index  uint32
	offset int
	// slot is its position among the replay's registers, or -1.
	slot int
}

// Match looks for a prefix of at most limit records, no shorter than the trail's base.
func (m *Matcher) Match(r *Replay, claim *Claim, limit uint64, hasher *multihash.Hasher) Match {
	match := m.layOut(r, claim)
	if limit < r.base || match.Covered == 0 {
		return match
	}
	end := int(min(limit-r.base, uint64(len(r.trail))))
	// Failures that can be repeated search each record once between them.
	start, repeatable := 0, claim.MayFail || match.Missing.Bank != 0
	if repeatable && r.searched > r.base {
		start = int(min(r.searched-r.base, uint64(end)))
	}
	at := m.find(r, claim, start, end, hasher)
	if at < 0 && claim.Digest != nil && !claim.describes(m.wanted) {
		at, match.Zeroed = m.findWithZeros(r, claim, start, end, hasher)
	}
	if at >= 0 {
		return m.found(r, match, at)
	}
	if repeatable {
		r.searched = r.base + uint64(end)
	}
	return match
}

// find returns how many records of the trail match under some guess about the kernel, or -1.
func (m *Matcher) find(r *Replay, claim *Claim, start, end int, hasher *multihash.Hasher) int {
	// Nearly every quote is of the whole log, so every guess tries that before any search.
	for _, search := range [...]bool{false, true} {
		for more := m.firstChoice(r); more; more = m.nextChoice(r, claim) {
			at := end
			if search {
				at = m.search(r, claim, start, end, hasher)
			}
			if at >= 0 && m.matchesAt(r, claim, at) {
				return at
			}
		}
	}
	return -1
}

// findWithZeros tries zeros for the given values of registers that the log may name later: values
// read after a quote show records that it is too early to hold. Others of those registers were
// extended at boot, and keep their values, so every choice among them is tried.
func (m *Matcher) findWithZeros(r *Replay, claim *Claim, start, end int, hasher *multihash.Hasher) (at int, zeroed uint64) {
	var later uint64
	for _, p := range m.places {
		if p.index > IMA && !r.Names(p.index) && !isZero(m.wanted[p.offset:][:p.bank.Size()]) {
			later |= 1 << p.index
		}
	}
	// Only five registers above PCR 10 can attest, which bounds the choices at 32.
	few := later & Attestable
	for zeroed = later; zeroed != 0; {
		m.layOut(r, claim)
		for _, p := range m.places {
			if zeroed&(1<<p.index) != 0 {
				clear(m.wanted[p.offset:][:p.bank.Size()])
				clear(m.composite[p.offset:][:p.bank.Size()])
			}
		}
		if at = m.find(r, claim, start, end, hasher); at >= 0 {
			return at, zeroed
		}
		if zeroed == later && later != few {
			zeroed = few
		} else {
			zeroed = (zeroed - 1) & few
		}
	}
	return -1, 0
}

func isZero(value []byte) bool { return bytes.Count(value, []byte{0}) == len(value) }

func (m *Matcher) layOut(r *Replay, claim *Claim) (match Match) {
	m.composite, m.places = m.composite[:0], m.places[:0]
	replayed := r.Banks()
	var zeros [sha512.Size]byte
	for _, selection := range claim.Selections {
		for rest := selection.PCRs; rest != 0; rest &= rest - 1 {
			p := place{bank: selection.Bank, index: lowest(rest), offset: len(m.composite), slot: -1}
			if replayed.Has(p.bank) {
				p.slot = r.find(p.index)
			}
			value := claim.Values.Find(p.bank, p.index)
			if p.slot >= 0 {
				match.Covered |= 1 << p.index
			} else if value == nil && match.Missing.Bank == 0 {
				match.Missing = Value{Bank: p.bank, Index: p.index}
			}
			if value == nil {
				value = zeros[:p.bank.Size()]
			}
			m.composite = append(m.composite, value...)
			m.places = append(m.places, p)
		}
	}
	m.wanted = append(m.wanted[:0], m.composite...)
	return match
}

func (m *Matcher) firstChoice(r *Replay) bool {
	for slot, bank := range Hashes {
		m.choice[slot] = r.nextLane(bank, -1)
	}
	return true
}

// nextChoice counts through every combination of the selected banks' lanes.
func (m *Matcher) nextChoice(r *Replay, claim *Claim) bool {
	for slot, bank := range Hashes {
		if !slices.ContainsFunc(claim.Selections, func(s Selection) bool { return s.Bank == bank }) {
			continue
		}
		if m.choice[slot] = r.nextLane(bank, m.choice[slot]); m.choice[slot] >= 0 {
			return true
		}
		m.choice[slot] = r.nextLane(bank, -1)
	}
	return false
}

func (r *Replay) nextLane(bank crypto.Hash, after int) int {
	for i := after + 1; i < len(r.lanes); i++ {
		if r.lanes[i].bank == bank {
			return i
		}
	}
	return -1
}

// valueAt returns a register's value after the first n records of the trail.
func (r *Replay) valueAt(l *lane, slot, n int) []byte {
	if n == len(r.trail) {
		return l.value(l.head, slot)
	}
	if at := bytes.LastIndexByte(r.trail[:n], uint8(slot)); at >= 0 {
		return l.value(l.trail, at)
	}
	return l.value(l.base, slot)
}

func (m *Matcher) lane(r *Replay, bank crypto.Hash) *lane { return &r.lanes[m.choice[Slot(bank)]] }

func (m *Matcher) fill(r *Replay, n int) {
	for _, p := range m.places {
		if p.slot >= 0 {
			copy(m.composite[p.offset:], r.valueAt(m.lane(r, p.bank), p.slot, n))
		}
	}
}

func (m *Matcher) matchesAt(r *Replay, claim *Claim, n int) bool {
	m.fill(r, n)
	if claim.Digest == nil {
		return r.base+uint64(n) > 0 && bytes.Equal(m.composite, m.wanted)
	}
	return claim.describes(m.composite)
}

func (c *Claim) describes(composite []byte) bool {
	var sum [sha512.Size]byte
	return bytes.Equal(Sum(c.Hash, &sum, composite), c.Digest)
}

// CheckValues reports whether every selected register has a given value, and whether those are
// the ones that the digest is of.
func (c *Claim) CheckValues() (given, proven bool) {
	var composite []byte
	for _, selection := range c.Selections {
		for rest := selection.PCRs; rest != 0; rest &= rest - 1 {
			value := c.Values.Find(selection.Bank, lowest(rest))
			if value == nil {
				return false, false
			}
			composite = append(composite, value...)
		}
	}
	return true, c.describes(composite)
}

// Unextended returns the selected banks in which the given value of PCR 10 is zero.
func (c *Claim) Unextended() (banks Banks) {
	for _, selection := range c.Selections {
		if value := c.Values.Find(selection.Bank, IMA); selection.PCRs&(1<<IMA) != 0 && value != nil && isZero(value) {
			banks = banks.With(selection.Bank)
		}
	}
	return banks
}

// searchWidth is how many prefixes are hashed side by side.
const searchWidth = 128

// search returns how many records of the trail, from start and below end, may match; or -1.
func (m *Matcher) search(r *Replay, claim *Claim, start, end int, hasher *multihash.Hasher) int {
	// Values that reproduce the digest name the registers' content, and save hashing.
	if claim.Digest == nil || claim.describes(m.wanted) {
		return m.searchWanted(r, end)
	}
	m.fill(r, start)
	for n := start; n < end; {
		m.copies, m.ends = m.copies[:0], m.ends[:0]
		for ; n < end && len(m.ends) < searchWidth; n++ {
			m.copies, m.ends = append(m.copies, m.composite...), append(m.ends, n)
			for _, p := range m.places {
				if p.slot == int(r.trail[n]) {
					l := m.lane(r, p.bank)
					copy(m.composite[p.offset:], l.value(l.trail, n))
				}
			}
		}
		m.messages = slices.AppendSeq(m.messages[:0], slices.Chunk(m.copies, len(m.composite)))
		size := claim.Hash.Size()
		m.sums = slices.Grow(m.sums[:0], size*len(m.ends))[:size*len(m.ends)]
		hasher.Sum(claim.Hash, m.sums, m.messages)
		for i, at := range m.ends {
			if bytes.Equal(m.sums[i*size:(i+1)*size], claim.Digest) {
				return at
			}
		}
	}
	return -1
}

// searchWanted returns the shortest prefix in which every replayed register has taken its wanted value.
func (m *Matcher) searchWanted(r *Replay, end int) int {
	shortest := 0
	for _, p := range m.places {
		if p.slot < 0 {
			continue
		}
		l := m.lane(r, p.bank)
		size := p.bank.Size()
		wanted := m.wanted[p.offset : p.offset+size]
		if bytes.Equal(l.value(l.base, p.slot), wanted) {
			continue
		}
		at := bytes.Index(l.trail[:end*size], wanted)
		if at < 0 {
			return -1
		}
		shortest = max(shortest, at/size+1)
	}
	return shortest
}

func (m *Matcher) found(r *Replay, match Match, n int) Match {
	// Records in other registers at the end of the prefix may be later than the claim.
	for n > 0 && match.Covered&(1<<r.registers[r.trail[n-1]].Index) == 0 {
		n--
	}
	match.Found, match.Records = true, r.base+uint64(n)
	for _, p := range m.places {
		if p.slot >= 0 && m.lane(r, p.bank).mode != native {
			match.Padded = match.Padded.With(p.bank)
		}
	}
	return match
}

// Value returns a selected register's value in the last match, or nil.
func (m *Matcher) Value(bank crypto.Hash, index uint32) []byte {
	for _, p := range m.places {
		if p.bank == bank && p.index == index {
			return m.composite[p.offset : p.offset+bank.Size()]
		}
	}
	return nil
}

// Settle drops the guesses about the kernel that the last match has disproved.
func (m *Matcher) Settle(r *Replay, match Match) {
	n := int(match.Records - r.base)
	r.lanes = slices.DeleteFunc(r.lanes, func(l lane) bool {
		return slices.ContainsFunc(m.places, func(p place) bool {
			return p.bank == l.bank && p.slot >= 0 && !bytes.HasPrefix(m.composite[p.offset:], r.valueAt(&l, p.slot, n))
		})
	})
}

// Attest raises the watermarks of the registers that a match covers. It returns the registers
// that hold records of the prefix and are left unattested.
func (r *Replay) Attest(match Match) (uncovered uint64) {
	r.advance(int(match.Records - r.base))
	for i := range r.registers {
		register := &r.registers[i]
		if match.Covered&Attestable&(1<<register.Index) != 0 {
			register.AttestedTo, register.Attested = match.Records, register.baseCount
		} else if register.baseCount > 0 {
			uncovered |= 1 << register.Index
		}
	}
	return uncovered
}
