package device

import (
	"bytes"
	"iter"

	"github.com/imaflow/imaflow/decode"
)

// loadEvent is the name under which stored payloads are parsed again.
var loadEvent = []byte("dm_table_load")

// summary is what the tracker needs to know of a run of targets without parsing them again.
type summary struct {
	rows    uint32
	sectors uint64
	guards
	// fallible means that a target may refuse to resume after its table has gone live.
	fallible bool
}

func summarize(targets []decode.Target) summary {
	s := summary{rows: uint32(len(targets)), guards: guards{every: ^Protections(0)}}
	for i := range targets {
		target := &targets[i]
		protection := ProtectionOf(target.Name)
		s.sectors += target.Len
		s.some |= protection
		s.every &= protection
		s.fallible = s.fallible || string(target.Name) != "linear" && string(target.Name) != "striped"
	}
	s.every &= s.some
	return s
}

func (s *summary) add(next summary) {
	if s.rows == 0 {
		s.every = next.every
	}
	s.rows += next.rows
	s.sectors += next.sectors
	s.some |= next.some
	s.every &= next.every
	s.fallible = s.fallible || next.fallible
}

// A piece is one record of a load that does not hold its whole table.
type piece struct {
	payload []byte
	summary
	first, numTargets uint32
	// shared counts the tables that it is part of.
	shared int
}

// header returns the version and device metadata, which every piece of one load repeats.
func (p *piece) header() []byte {
	// An "=" in a name is escaped, so a name cannot imitate this.
	header, _, _ := bytes.Cut(p.payload, []byte("target_index="))
	return header
}

func (p *piece) end() uint32 { return p.first + p.rows }

// Table is a table that was loaded or cited. One that was only cited has no rows.
type Table struct {
	Hash       [32]byte
	NumTargets uint32
	summary
	// A table is logged either in whole, or in pieces.
	whole  []byte
	pieces []*piece

	// pending: loaded since the last resume or clear. possible: may be live, even where every
	// operation is logged.
	pending, possible bool
	// Each finding about a table is made once.
	lossReported, gapReported bool
}

// Complete reports whether the log holds a row for every target.
func (t *Table) Complete() bool { return t.rows > 0 && t.rows == t.NumTargets }

// Logged returns the number of targets that the log holds.
func (t *Table) Logged() uint32 { return t.rows }

func (t *Table) payloads() iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		if len(t.whole) > 0 && !yield(t.whole) {
			return
		}
		for _, p := range t.pieces {
			if !yield(p.payload) {
				return
			}
		}
	}
}

// Parser turns stored tables back into targets, reusing its memory.
type Parser struct {
	events  []*decode.Event
	targets []decode.Target
}

// Targets returns the rows of tables. They are valid until the next call or change to a table.
func (p *Parser) Targets(tables ...*Table) []decode.Target {
	p.targets = p.targets[:0]
	used := 0
	for _, table := range tables {
		for payload := range table.payloads() {
			if used == len(p.events) {
				p.events = append(p.events, new(decode.Event))
			}
			event := p.events[used]
			used++
			// Only payloads that parsed are stored.
			if event.Unmarshal(loadEvent, payload) == nil {
				p.targets = append(p.targets, event.Targets...)
			}
		}
	}
	return p.targets
}
