package device

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"slices"

	"github.com/imaflow/imaflow/decode"
)

// Searches are paid for in bytes hashed. Each byte of the log earns some, up to a reserve, so
// that no log costs more than a fixed multiple of its size.
const (
	workPerByte    = 64
	workReserve    = 64 << 20
	deviceScanCost = 16
	pieceScanCost  = 128
	rowCost        = 128
	// guessCost is for renaming and judging a device that a rename may be about.
	guessCost = 4096
)

func (t *Tracker) afford(work int) bool {
	if t.spent+work > workReserve {
		return false
	}
	t.spent += work
	return true
}

// addPiece stores one record of a load, or finds it if the kernel logs repeats.
func (t *Tracker) addPiece(d *Device, payload []byte, event *decode.Event) *piece {
	first := event.Targets[0].Index
	at := -1
	if t.afford(len(d.pieces)) {
		at = slices.IndexFunc(d.pieces, func(p *piece) bool { return p.first == first && bytes.Equal(p.payload, payload) })
	}
	if at >= 0 {
		p := d.pieces[at]
		d.pieces = append(slices.Delete(d.pieces, at, at+1), p)
		return p
	}
	p := &piece{payload: bytes.Clone(payload), summary: summarize(event.Targets), first: first, numTargets: event.Device.NumTargets}
	d.pieces = append(d.pieces, p)
	t.hold(d, len(payload))
	return p
}

// A joiner finds the pieces of one table among those a device has logged. The kernel drops
// repeats piece by piece, so a table can be any chain of old and new ones.
type joiner struct {
	// options are sorted by first target, then from the newest.
	options []*piece
	chain   []*piece
	// deadEnds marks the options that lead nowhere. It is empty where that depends on the chain so far.
	deadEnds []bool
	tracker  *Tracker
}

// prepare selects the pieces of tables with that many targets.
func (j *joiner) prepare(t *Tracker, d *Device, numTargets uint32) {
	j.tracker, j.options, j.chain, j.deadEnds = t, j.options[:0], j.chain[:0], j.deadEnds[:0]
	if !t.afford(len(d.pieces) * pieceScanCost) {
		return
	}
	for _, p := range slices.Backward(d.pieces) {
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
	for ; at < len(j.options) && j.options[at].first == next && j.tracker.afford(pieceScanCost); at++ {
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
	return j.tracker.afford(size)
}

// byHash finds the chain that a cited hash names.
func (j *joiner) byHash(t *Tracker, d *Device, numTargets uint32, hash *[32]byte) []*piece {
	j.prepare(t, d, numTargets)
	if !j.search(0, func() bool { return j.affordHash() && hashPieces(j.chain) == *hash }) {
		return nil
	}
	return j.chain
}

// newest returns the likeliest table for a load whose last logged piece is last.
func (j *joiner) newest(t *Tracker, d *Device, last *piece) []*piece {
	j.prepare(t, d, last.numTargets)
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

// joinedTable returns the device's table of those pieces.
func (t *Tracker) joinedTable(w *Workspace, d *Device, pieces []*piece, hash [32]byte) *Table {
	table := d.table(w, &hash)
	if table.rows == 0 {
		table.setPieces(pieces)
		for _, p := range pieces {
			p.shared++
		}
	}
	return table
}

// table returns the device's table with that hash, adding one with no rows if there is none.
func (d *Device) table(w *Workspace, hash *[32]byte) *Table {
	table := d.findTable(hash)
	if table == nil {
		table = take(&w.freeTables)
		table.Hash = *hash
		d.tables = append(d.tables, table)
	}
	return table
}

// finishLoad takes the load in progress to be over, and makes its table the inactive one.
func (t *Tracker) finishLoad(w *Workspace, d *Device) {
	if d.loading == nil {
		return
	}
	pieces := w.joiner.newest(t, d, d.loading)
	d.endLoad(t.joinedTable(w, d, pieces, hashPieces(pieces)))
}

func (d *Device) endLoad(table *Table) {
	table.pending, table.lossReported = true, d.loadLossReported
	d.Inactive, d.loading, d.loadLossReported = table, nil, false
}

// Loading returns the table of a load that may have more pieces to come, or nil. It changes
// nothing, so that the state does not depend on when it is looked at.
func (t *Tracker) Loading(w *Workspace, d *Device) *Table {
	if d.loading == nil {
		return nil
	}
	spent := t.spent
	pieces := w.joiner.newest(t, d, d.loading)
	t.spent = spent
	table := &Table{Hash: hashPieces(pieces)}
	table.setPieces(pieces)
	return table
}
