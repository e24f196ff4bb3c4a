package device

import (
	"bytes"
	"math"
	"slices"

	"github.com/imaflow/imaflow/verify/internal/wire"
)

// Encode writes the tracker.
func (t *Tracker) Encode(w *wire.Writer) {
	w.Uints(t.anonymous)
	w.Count(len(t.open))
	for _, name := range t.open {
		w.Bytes(name.Name)
		w.Bytes(name.UUID)
		w.Flags(name.held)
	}
	w.Count(t.spent)
	w.Bytes(t.evicted)
	t.archive.encode(w)
	w.Count(t.present.length + t.removed.length)
	for d := range t.devices() {
		d.encode(w)
	}
}

func (d *Device) encode(w *wire.Writer) {
	w.Uint(d.ID)
	w.Uint(d.Record)
	w.Uint(d.number)
	w.Flags(d.Present, d.removedBefore, d.renamedBack, d.nameGuessed, d.forgotten, d.unexplained, d.gone, d.loadLossReported,
		d.mayBeRenamed, d.mayHaveEnded, d.beneath != 0)
	d.guarded.encode(w)
	if d.beneath != 0 {
		w.Uint(uint64(d.beneath))
	}
	w.Count(len(d.aliases))
	for i := range d.aliases {
		w.Bytes(d.aliases[i].name())
		w.Bytes(d.aliases[i].uuid())
	}
	w.Count(d.current)

	// References count from 1, so that zero is none.
	var pieceRefs map[*piece]int
	if len(d.pieces) > 0 {
		pieceRefs = make(map[*piece]int, len(d.pieces))
	}
	w.Count(len(d.pieces))
	for i, p := range d.pieces {
		pieceRefs[p] = i + 1
		w.Bytes(p.payload)
		w.Uint(uint64(p.first))
		w.Uint(uint64(p.numTargets))
		p.encode(w)
	}
	w.Count(pieceRefs[d.loading])
	w.Count(len(d.tables))
	for _, table := range d.tables {
		w.Fixed(table.Hash[:])
		w.Uint(uint64(table.NumTargets))
		w.Flags(table.pending, table.possible, table.lossReported, table.gapReported)
		table.encode(w)
		w.Bytes(table.whole)
		w.Count(len(table.pieces))
		for _, p := range table.pieces {
			w.Count(pieceRefs[p])
		}
	}
	w.Count(slices.Index(d.tables, d.Active) + 1)
	w.Count(slices.Index(d.tables, d.Inactive) + 1)
}

func (s *summary) encode(w *wire.Writer) {
	w.Uint(uint64(s.rows))
	w.Uint(s.sectors)
	s.guards.encode(w)
	w.Flags(s.fallible)
}

func (g *guards) encode(w *wire.Writer) {
	w.Uint(uint64(g.some))
	w.Uint(uint64(g.every))
}

// Decode reads what Encode wrote.
func (t *Tracker) Decode(r *wire.Reader) {
	t.anonymous = r.Uints()
	r.Require(len(t.anonymous) <= maxAnonymous, "there are too many names")
	if r.Version != 1 {
		for range r.Count(maxAnonymous) {
			name := openName{Identity: Identity{bytes.Clone(r.Bytes()), bytes.Clone(r.Bytes())}}
			r.Flags(&name.held)
			t.open = append(t.open, name)
		}
	}
	t.spent = r.Count(workReserve)
	if filter := r.Bytes(); len(filter) > 0 {
		r.Require(len(filter)&(len(filter)-1) == 0, "the filter's size is no power of two")
		t.evicted = bytes.Clone(filter)
	}
	t.archive.decode(r)
	for left := r.Items(); left > 0 && r.Good(); left-- {
		if d := decodeDevice(r); r.Require(!d.Present || !d.gone && t.byNumber.get(d.number) == nil, "two devices share a number") {
			t.adopt(d)
		}
	}
}

func decodeDevice(r *wire.Reader) *Device {
	d := &Device{ID: r.Uint(), Record: r.Uint(), number: r.Uint()}
	var hasBeneath bool
	r.Flags(&d.Present, &d.removedBefore, &d.renamedBack, &d.nameGuessed, &d.forgotten, &d.unexplained, &d.gone, &d.loadLossReported,
		&d.mayBeRenamed, &d.mayHaveEnded, &hasBeneath)
	d.guarded.decode(r)
	if hasBeneath {
		d.beneath = Protections(r.Count(math.MaxUint8))
	}
	for left := r.Items(); left > 0 && r.Good(); left-- {
		id := identify(r.Bytes(), r.Bytes(), d.number)
		d.appendAlias(&id)
	}
	d.current = r.Count(len(d.aliases) - 1)

	for left := r.Items(); left > 0 && r.Good(); left-- {
		p := &piece{payload: bytes.Clone(r.Bytes()), first: uint32(r.Uint()), numTargets: uint32(r.Uint())}
		p.decode(r)
		r.Require(p.rows > 0 && p.end() > p.first, "a piece has no targets")
		d.pieces = append(d.pieces, p)
		d.bytes += len(p.payload)
	}
	d.loading = wire.Reference(r, d.pieces)
	for left := r.Items(); left > 0 && r.Good(); left-- {
		table := decodeTable(r, d.pieces)
		d.tables = append(d.tables, table)
		d.bytes += len(table.whole)
	}
	d.Active, d.Inactive = wire.Reference(r, d.tables), wire.Reference(r, d.tables)
	return d
}

func decodeTable(r *wire.Reader, pieces []*piece) *Table {
	table := new(Table)
	copy(table.Hash[:], r.Fixed(len(table.Hash)))
	table.NumTargets = uint32(r.Uint())
	r.Flags(&table.pending, &table.possible, &table.lossReported, &table.gapReported)
	table.decode(r)
	table.whole = bytes.Clone(r.Bytes())
	for left := r.Items(); left > 0; left-- {
		p := wire.Reference(r, pieces)
		if !r.Require(p != nil, "a table lacks a piece") {
			break
		}
		p.shared++
		table.pieces = append(table.pieces, p)
	}
	return table
}

func (s *summary) decode(r *wire.Reader) {
	s.rows, s.sectors = uint32(r.Uint()), r.Uint()
	s.guards.decode(r)
	r.Flags(&s.fallible)
}

func (g *guards) decode(r *wire.Reader) {
	g.some, g.every = Protections(r.Count(math.MaxUint8)), Protections(r.Count(math.MaxUint8))
}
