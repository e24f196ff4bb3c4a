package pcr

import (
	"crypto/sha1"
	"slices"

	"github.com/imaflow/imaflow/decode"
	"github.com/imaflow/imaflow/verify/multihash"
)

// Digests holds, for each hash in Hashes, the digests of a run of records one after another.
type Digests [len(Hashes)][]byte

// Extender gathers the chains of many replays, so that they are extended side by side.
type Extender struct {
	chains [len(Hashes)][]multihash.Chain
	// gathered holds the digests of each register of a batch that names several.
	gathered []byte
	scatters []scatter
}

type appended struct {
	replay *Replay
	from   int
}

type scatter struct {
	appended
	lane   *lane
	slot   uint8
	values []byte
}

// Append adds records to a replay, which must not be used again before Run.
func (x *Extender) Append(r *Replay, records []decode.Record, digests *Digests) {
	if len(records) == 0 {
		return
	}
	batch := appended{replay: r, from: len(r.trail)}
	var slots uint64
	violations := false
	index, slot := uint32(IMA), 0
	for i := range records {
		if records[i].PCR != index {
			index = records[i].PCR
			slot = r.register(index)
		}
		slots |= 1 << slot
		violations = violations || records[i].Violation
		r.trail = append(r.trail, uint8(slot))
	}
	if violations && !r.sawViolation {
		r.forkAtViolation()
	}
	for i := range r.lanes {
		l := &r.lanes[i]
		added := l.appendDigests(digests[Slot(l.source())], len(records))
		for at := 0; violations && at < len(records); at++ {
			if records[at].Violation {
				l.markViolation(l.value(added, at))
			}
		}
		if slots&(slots-1) == 0 {
			x.addChain(l, slot, added)
			continue
		}
		for rest := slots; rest != 0; rest &= rest - 1 {
			x.gather(batch, l, uint8(lowest(rest)))
		}
	}
}

func (l *lane) appendDigests(digests []byte, count int) []byte {
	from, size := len(l.trail), l.bank.Size()
	if l.mode == native {
		l.trail = append(l.trail, digests[:count*size]...)
		return l.trail[from:]
	}
	l.trail = slices.Grow(l.trail, count*size)[:from+count*size]
	added := l.trail[from:]
	clear(added)
	for at := range count {
		*(*[sha1.Size]byte)(added[at*size:]) = [sha1.Size]byte(digests[at*sha1.Size:])
	}
	return added
}

func (x *Extender) addChain(l *lane, slot int, digests []byte) {
	chains := &x.chains[Slot(l.bank)]
	*chains = append(*chains, multihash.Chain{Start: l.value(l.head, slot), Digests: digests, Values: digests})
}

func (x *Extender) gather(batch appended, l *lane, slot uint8) {
	from := len(x.gathered)
	for at := batch.from; at < len(batch.replay.trail); at++ {
		if batch.replay.trail[at] == slot {
			x.gathered = append(x.gathered, l.value(l.trail, at)...)
		}
	}
	// If gathered grows later, this slice keeps the old array, which serves as well.
	values := x.gathered[from:]
	x.addChain(l, int(slot), values)
	x.scatters = append(x.scatters, scatter{appended: batch, lane: l, slot: slot, values: values})
}

// Run extends everything appended since the last Run.
func (x *Extender) Run(hasher *multihash.Hasher) {
	for slot, chains := range x.chains {
		if len(chains) == 0 {
			continue
		}
		hasher.Extend(Hashes[slot], chains)
		for _, chain := range chains {
			copy(chain.Start, chain.Values[len(chain.Values)-len(chain.Start):])
		}
	}
	for _, s := range x.scatters {
		for at := s.from; at < len(s.replay.trail); at++ {
			if s.replay.trail[at] == s.slot {
				s.values = s.values[copy(s.lane.value(s.lane.trail, at), s.values):]
			}
		}
	}
	x.Reset()
}

// Reset drops what was appended.
func (x *Extender) Reset() {
	for slot, chains := range x.chains {
		clear(chains)
		x.chains[slot] = chains[:0]
	}
	clear(x.scatters)
	x.scatters, x.gathered = x.scatters[:0], x.gathered[:0]
}
