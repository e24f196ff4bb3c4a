package device

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"slices"
)

// A joiner finds the pieces of one table among those a device has logged. The kernel drops
// repeats piece by piece, so a table can be any chain of old and new ones.
type joiner struct {
	// options are sorted by first target, then from the newest.
	options []*piece
	chain   []*piece
	// deadEnds marks the options that lead nowhere. It is empty where that depends on the chain so far.
	deadEnds []bool
	budget   *budget
}

// prepare selects the pieces of tables with that many targets.
func (j *joiner) prepare(b *budget, l *loads, numTargets uint32) {
	j.budget, j.options, j.chain, j.deadEnds = b, j.options[:0], j.chain[:0], j.deadEnds[:0]
	if !b.afford(len(l.pieces) * pieceScanCost) {
		return
	}
	for _, p := range slices.Backward(l.pieces) {
		if p.numTargets == numTargets {
			j.options = append(j.options, p)
		}
	}
	slices.SortStableFunc(j.options, func(a, b *piece) int { return cmp.Compare(a.first, b.first) })
}

// search extends the chain from target next, newest pieces first, until accept takes one.
// A chain may end one target short, which a kernel loses when it is the one to overflow a record.
func (j *joiner) search(next uint32, accept func() bool) bool {
	at, _ := slices.BinarySearchFunc(j.options, next, func(p *piece, first uint32) int { return cmp.Compare(p.first, first) })
	for ; at < len(j.options) && j.options[at].first == next && j.budget.afford(pieceScanCost); at++ {
		p := j.options[at]
		if len(j.deadEnds) > 0 && j.deadEnds[at] {
			// Every option that starts here was tried with this one.
			return false
		}
		if len(j.chain) > 0 && !bytes.HasPrefix(p.payload, j.chain[0].header()) {
			continue
		}
		j.chain = append(j.chain, p)
		if j.search(p.end(), accept) || p.end()+1 >= p.numTargets && accept() {
			return true
		}
		j.chain = j.chain[:len(j.chain)-1]
		if len(j.deadEnds) > 0 {
			j.deadEnds[at] = true
		}
	}
	return false
}

func (j *joiner) affordHash() bool {
	size := 0
	for _, p := range j.chain {
		size += len(p.payload)
	}
	return j.budget.afford(size)
}

// byHash finds the chain that a cited hash names.
func (j *joiner) byHash(b *budget, l *loads, numTargets uint32, hash *[32]byte) []*piece {
	j.prepare(b, l, numTargets)
	if !j.search(0, func() bool { return j.affordHash() && hashPieces(j.chain) == *hash }) {
		return nil
	}
	return j.chain
}

// newest returns the likeliest table for a load whose last logged piece is last.
func (j *joiner) newest(b *budget, l *loads, last *piece) []*piece {
	j.prepare(b, l, last.numTargets)
	header := last.header()
	j.options = slices.DeleteFunc(j.options, func(p *piece) bool {
		overlaps := p != last && p.first < last.end() && last.first < p.end()
		return overlaps || !bytes.HasPrefix(p.payload, header)
	})
	j.deadEnds = append(j.deadEnds, make([]bool, len(j.options))...)
	// No other option overlaps last, so a chain that gets that far holds it.
	if !j.search(0, func() bool { return j.chain[len(j.chain)-1].end() >= last.end() && j.affordHash() }) {
		j.chain = append(j.chain[:0], last)
	}
	return j.chain
}

func hashPieces(pieces []*piece) (sum [32]byte) {
	hash := sha256.New()
	for _, p := range pieces {
		hash.Write(p.payload)
	}
	hash.Sum(sum[:0])
	return sum
}

func (t *Table) setPieces(pieces []*piece) {
	t.pieces, t.summary, t.NumTargets = slices.Clone(pieces), summary{}, pieces[0].numTargets
	for _, p := range pieces {
		t.add(p.summary)
	}
}
