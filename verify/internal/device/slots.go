package device

// slots are a device's active and inactive table, and the tables that it had before.
type slots struct {
	Active, Inactive *Table
	// tables has the most recent last.
	tables []*Table
	// guarded is what any table that may be live protects, until a loss of it is reported.
	guarded guards
	// beneath is what its tables have left to the devices that they rest on.
	beneath Protections
}

// findTable returns the table with that hash, which becomes the most recent; or nil.
func (s *slots) findTable(hash *[32]byte) *Table {
	for i := len(s.tables) - 1; i >= 0; i-- {
		if t := s.tables[i]; t.Hash == *hash {
			copy(s.tables[i:], s.tables[i+1:])
			s.tables[len(s.tables)-1] = t
			return t
		}
	}
	return nil
}

// table returns the device's table with that hash, adding one with no rows if there is none.
func (s *slots) table(w *Workspace, hash *[32]byte) *Table {
	table := s.findTable(hash)
	if table == nil {
		table = take(&w.freeTables)
		table.Hash = *hash
		s.tables = append(s.tables, table)
	}
	return table
}

// joinedTable returns the device's table of those pieces.
func (s *slots) joinedTable(w *Workspace, pieces []*piece, hash [32]byte) *Table {
	table := s.table(w, &hash)
	if table.rows == 0 {
		table.setPieces(pieces)
		for _, p := range pieces {
			p.shared++
		}
	}
	return table
}

// resume swaps in the table that a resume has made live. It reports whether that is the one cited,
// and whether it was loaded since the last resume and cannot have been live before.
func (s *slots) resume(cited *Table, capacity uint64, out *Outcome) (asCited, swapped bool) {
	live := cited
	// A resume that failed after the swap logs nothing, and its retry cites the table before,
	// or none, with the capacity of the one that is live.
	if waiting := s.Inactive; waiting != nil && waiting != cited {
		if cited == nil || cited == s.Active && waiting.sectors == capacity && cited.sectors != capacity {
			live, waiting.possible = waiting, true
		}
	}
	if cited != nil && cited.pending {
		// A load can be logged and then rejected, so any of those waiting may be the live one.
		// If they were all rejected nothing was swapped, and the resume cites what the last one did.
		swapped = !cited.possible
		for _, table := range s.tables {
			table.possible, table.pending = table.pending || table.possible && !swapped, false
		}
	}
	s.discardPending()
	if live != nil && live != s.Active {
		s.activate(live, out)
	}
	for _, table := range s.tables {
		if table.possible {
			s.guarded.include(table.guards)
		}
	}
	return live != nil && live == cited, swapped
}

func (s *slots) activate(live *Table, out *Outcome) {
	out.Reload = s.Active != nil && !live.possible
	s.reportLoss(live.guards, &live.lossReported, out)
	if s.Active != nil {
		s.Active.lossReported = false
	}
	s.Active, live.possible = live, true
	if !live.Complete() && !live.gapReported {
		live.gapReported, out.Incomplete = true, live
	}
}

// discardPending empties the inactive slot. A failed resume may have made its table live before.
func (s *slots) discardPending() {
	s.Inactive = nil
	for _, table := range s.tables {
		table.possible, table.pending = table.mayBeLive(), false
	}
}

// empty leaves the tables as history, which is all that a removed device has.
func (s *slots) empty() {
	s.guarded.include(guards{s.beneath, s.beneath})
	s.Active, s.Inactive, s.beneath = nil, nil, 0
	for _, table := range s.tables {
		table.pending, table.possible = false, false
	}
}

// mayBeLive holds where every operation is logged: a resume that fails after the swap logs nothing.
// A target that the log lacks may be one that can fail.
func (t *Table) mayBeLive() bool { return t.possible || t.pending && (t.fallible || !t.Complete()) }
