package device

import (
	"slices"

	"github.com/imaflow/imaflow/verify/internal/wire"
)

// A Snapshot is what a device was at one moment. It refers to names and tables that the tracker holds.
type Snapshot struct {
	id, record, key        uint64
	active, inactive       [32]byte
	present, certain       bool
	hasActive, hasInactive bool
}

// Take sets the snapshot to a device as it is now.
func (s *Snapshot) Take(d *Device, duplicatesLogged bool) {
	s.id, s.record, s.key, s.present, s.certain = d.ID, d.Record, d.aliases[d.current].key, d.Present, d.Certain(duplicatesLogged)
	if s.hasActive = d.Active != nil; s.hasActive {
		s.active = d.Active.Hash
	}
	if s.hasInactive = d.Inactive != nil; s.hasInactive {
		s.inactive = d.Inactive.Hash
	}
}

// Record returns the last record that had changed the device.
func (s *Snapshot) Record() uint64 { return s.record }

// Certain reports whether the device was.
func (s *Snapshot) Certain() bool { return s.certain }

// Recall returns a copy of a device as it was, which is only to be read. Its candidates are those
// that it has now. It returns nil if the name or the active table has been forgotten.
func (t *Tracker) Recall(s *Snapshot) *Device {
	d := t.byAlias.get(s.key)
	for entry := range t.archive.all() {
		if d == nil && entry.key == s.key {
			d = entry.open()
		}
	}
	if d == nil {
		return nil
	}
	then := *d
	table := func(has bool, hash *[32]byte) *Table {
		if at := slices.IndexFunc(d.tables, func(t *Table) bool { return t.Hash == *hash }); has && at >= 0 {
			return d.tables[at]
		}
		return nil
	}
	then.ID, then.Record, then.Present, then.loading = s.id, s.record, s.present, nil
	then.Active, then.Inactive = table(s.hasActive, &s.active), table(s.hasInactive, &s.inactive)
	then.current = slices.IndexFunc(d.aliases, func(a alias) bool { return a.key == s.key })
	if then.current < 0 || s.hasActive && then.Active == nil {
		return nil
	}
	return &then
}

// Encode writes the snapshot.
func (s *Snapshot) Encode(w *wire.Writer) {
	w.Uint(s.id)
	w.Uint(s.record)
	w.Uint(s.key)
	w.Flags(s.present, s.certain, s.hasActive, s.hasInactive)
	if s.hasActive {
		w.Fixed(s.active[:])
	}
	if s.hasInactive {
		w.Fixed(s.inactive[:])
	}
}

// Decode reads what Encode wrote.
func (s *Snapshot) Decode(r *wire.Reader) {
	s.id, s.record, s.key = r.Uint(), r.Uint(), r.Uint()
	r.Flags(&s.present, &s.certain, &s.hasActive, &s.hasInactive)
	if s.hasActive {
		copy(s.active[:], r.Fixed(len(s.active)))
	}
	if s.hasInactive {
		copy(s.inactive[:], r.Fixed(len(s.inactive)))
	}
}
