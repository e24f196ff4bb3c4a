package device

import (
	"slices"

	"github.com/imaflow/imaflow/decode"
)

// Tracker holds the devices that the events of one PCR describe. Its zero value is empty.
type Tracker struct {
	registry
	budget
	// anonymous holds the keys, less any number, of the names given by renames that name no
	// device. Any device can take one of them before its first resume with no record at all.
	anonymous []uint64
	// open holds those names themselves.
	open []openName
}

// Holder returns the present device with that number, or nil.
func (t *Tracker) Holder(major, minor uint32) *Device {
	return t.byNumber.get(uint64(major)<<32 | uint64(minor))
}

// Candidates appends the hashes of the tables that an uncertain device may have.
func (t *Tracker) Candidates(dst [][32]byte, d *Device, duplicatesLogged bool) [][32]byte {
	for table := range d.ownCandidates(&d.slots, duplicatesLogged) {
		dst = append(dst, table.Hash)
	}
	if !d.mayBeDisplaced(duplicatesLogged) {
		return dst
	}
	for entry := range t.archive.all() {
		if entry.number == d.number && len(entry.data) > 0 {
			dst = append(dst, entry.table)
		}
	}
	for other := t.removed.first; other != nil; other = other.next {
		for i := 0; other.number == d.number && !other.gone && i < len(other.tables); i++ {
			dst = append(dst, other.tables[i].Hash)
		}
	}
	return dst
}

// Restart ends every device, as kexec does. The new kernel logs repeats of the old one's records.
func (t *Tracker) Restart(w *Workspace, record uint64) {
	t.recallAll()
	for _, d := range slices.Collect(t.devices()) {
		if d.gone {
			continue
		}
		w.touch(d, record)
		d.finishLoad(w, &t.budget)
		t.setPresent(d, false)
		d.gone = true
		t.recount(d)
	}
	t.evicted, t.anonymous, t.open = nil, nil, nil
	t.enforceLimits(w, nil, record)
}

// DoubtRestart notes a record that may be a kexec. The devices stay as they are, but none is certain.
func (t *Tracker) DoubtRestart(w *Workspace, record uint64) {
	for d := t.present.first; d != nil; d = d.next {
		if !d.mayHaveEnded {
			w.touch(d, record)
			d.mayHaveEnded = true
		}
	}
}

// Apply changes the devices as the event says.
func (t *Tracker) Apply(w *Workspace, in *Input, out *Outcome) {
	// A literal with values would be built aside and then copied.
	*out = Outcome{}
	out.Name, out.UUID = in.Event.Device.Name, in.Event.Device.UUID
	t.earn(len(in.Payload))
	w.forgotten, w.forgottenNames = w.forgotten[:0], w.forgottenNames[:0]
	w.touched = w.touched[:0]
	s := step{t, w, in, out}
	if d := s.subject(); d != nil {
		out.Device, out.Name, out.UUID = d, d.Name(), d.UUID()
		out.Known = !out.Unlogged && (d.Active != nil || d.Inactive != nil || d.loading != nil)
		s.change(d)
		out.Recreated = out.Recreated && d.removedBefore
	}
	for _, d := range w.touched {
		t.recount(d)
	}
	out.Evicted = max(out.Evicted, t.enforceLimits(w, out.Device, in.Record))
	out.Forgotten = w.forgotten
}

// Describe is Views of every device, for judging one event. It returns nil if the log has asked for
// more of this than its size pays for.
func (t *Tracker) Describe(w *Workspace) []View {
	if !t.afford(t.Size() * viewCost) {
		return nil
	}
	return t.Views(nil, w, 0, false, false)
}

// Loading returns the table of a load that may have more pieces to come, or nil.
func (t *Tracker) Loading(w *Workspace, d *Device) *Table { return d.preview(&w.joiner, &t.budget) }

// Rows returns the targets of every table that a device may have or resume, and whether that is
// all of them. It returns none if the log has asked for more of this than its size pays for.
func (t *Tracker) Rows(w *Workspace, d *Device) (rows []decode.Target, complete bool) {
	// Tables share pieces, so their rows can far outweigh the bytes held.
	work := 0
	for _, table := range d.tables {
		work += int(table.rows) * rowCost
	}
	if !t.afford(max(work, d.bytes)) {
		return nil, false
	}
	tables := slices.DeleteFunc(slices.Clone(d.tables), func(table *Table) bool {
		return w.DuplicatesLogged && table != d.Active && !table.pending && !table.possible
	})
	if loading := t.Loading(w, d); loading != nil {
		tables = append(tables, loading)
	}
	// It can go back to a table that has been forgotten.
	return w.Parser.Targets(tables...), (!d.forgotten || w.DuplicatesLogged) && !slices.ContainsFunc(tables, func(table *Table) bool { return !table.Complete() })
}
