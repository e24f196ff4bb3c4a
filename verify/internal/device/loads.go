package device

import (
	"bytes"
	"slices"

	"github.com/imaflow/imaflow/decode"
)

// loads holds the records of one device's split loads, from which a joiner makes tables.
type loads struct {
	// pieces has the most recent last.
	pieces []*piece
	// loading is the newest piece of a load that may have more to come.
	loading *piece
	// loadLossReported means that this load has had its finding of a lost protection.
	loadLossReported bool
}

// addPiece makes a record the load under way, and returns the bytes that it adds. It adds none if
// the kernel has logged a repeat.
func (l *loads) addPiece(b *budget, payload []byte, event *decode.Event) (added int) {
	first := event.Targets[0].Index
	at := -1
	if b.afford(len(l.pieces)) {
		at = slices.IndexFunc(l.pieces, func(p *piece) bool { return p.first == first && bytes.Equal(p.payload, payload) })
	}
	if at >= 0 {
		l.loading = l.pieces[at]
		l.pieces = append(slices.Delete(l.pieces, at, at+1), l.loading)
		return 0
	}
	l.loading = &piece{payload: bytes.Clone(payload), summary: summarize(event.Targets), first: first, numTargets: event.Device.NumTargets}
	l.pieces = append(l.pieces, l.loading)
	return len(payload)
}

// continuesLoad reports whether a load event is a later piece of the one under way.
func (l *loads) continuesLoad(in *Input) bool {
	last, rows := l.loading, in.Event.Targets
	return last != nil && len(rows) > 0 && rows[0].Index >= last.end() && bytes.HasPrefix(in.Payload, last.header())
}

// preview returns the table of the load under way, or nil. It spends a copy of the budget, so
// that the state does not depend on when it is looked at.
func (l *loads) preview(j *joiner, b *budget) *Table {
	if l.loading == nil {
		return nil
	}
	before := *b
	pieces := j.newest(b, l, l.loading)
	*b = before
	table := &Table{Hash: hashPieces(pieces)}
	table.setPieces(pieces)
	return table
}

// finishLoad takes the load in progress to be over, and makes its table the inactive one.
func (d *Device) finishLoad(w *Workspace, b *budget) {
	if d.loading == nil {
		return
	}
	pieces := w.joiner.newest(b, &d.loads, d.loading)
	d.endLoad(d.joinedTable(w, pieces, hashPieces(pieces)))
}

func (d *Device) endLoad(table *Table) {
	table.pending, table.lossReported = true, d.loadLossReported
	d.Inactive, d.loading, d.loadLossReported = table, nil, false
}
