package device

import (
	"bytes"
	"slices"

	"github.com/imaflow/imaflow/decode"
)

// Input is one event for a Tracker.
type Input struct {
	Record  uint64
	Event   *decode.Event
	Payload []byte
	// Hash is the SHA-256 of Payload. It is needed when WholeTable(Event) holds.
	Hash [32]byte
}

// WholeTable reports whether an event is a load with every target in this one record.
func WholeTable(event *decode.Event) bool {
	return event.Kind == decode.Load && len(event.Targets) > 0 && len(event.Targets) == int(event.Device.NumTargets)
}

// Outcome is what an event meant. It is valid until the next event.
type Outcome struct {
	// Device is nil for an event that names no device that can be found.
	Device *Device
	// Name and UUID are the device's before the event; those in the log can be stale.
	Name, UUID []byte
	// Known: the device had loaded a table before. Reload: this event gives it another.
	Known, Reload bool
	// Continues: the event is a later piece of a load under way.
	Continues bool
	// Lost are the protections of the active table that its successor lacks.
	Lost Protections
	// Recreated: the device had them only before a removal, so it may be another of the same name.
	Recreated bool
	// Incomplete is a table that went live with targets that the log does not hold.
	Incomplete *Table
	// Unknown is a table that the event cites and no load explains.
	Unknown *Table
	// Displaced is a device that held this one's number, and cannot have left unlogged.
	Displaced *Device
	// Others are the devices with a table, besides Device, that a rename that names none may be about.
	Others  []*Device
	Evicted Eviction
}

// Apply changes the devices as the event says.
func (t *Tracker) Apply(w *Workspace, in *Input, out *Outcome) {
	event := in.Event
	*out = Outcome{Name: event.Device.Name, UUID: event.Device.UUID}
	t.spent = max(0, t.spent-workPerByte*len(in.Payload))

	var d *Device
	switch {
	case event.Device.Numbered:
		d = t.resolve(w, in, out)
	case event.Kind == decode.Rename:
		t.renameAnonymous(w, in, out)
	case event.Device.Named && event.Kind != decode.Clear:
		if d = t.findByName(event.Device.Name, event.Device.UUID); d != nil {
			w.touch(d, in.Record)
		}
	}
	if d != nil {
		out.Device, out.Name, out.UUID = d, d.Name(), d.UUID()
		out.Known = d.Active != nil || d.Inactive != nil || d.loading != nil
		t.change(w, d, in, out)
	}
	out.Evicted = max(out.Evicted, t.enforceLimits(w, out.Device, in.Record))
}

// resolve returns the device that a numbered event names, which must be present for the kernel to log it.
func (t *Tracker) resolve(w *Workspace, in *Input, out *Outcome) *Device {
	metadata := &in.Event.Device
	// Most events are about the device that came last, under its present name.
	if d := t.present.last; d != nil && d.number == numberOf(metadata) && !d.nameGuessed &&
		bytes.Equal(d.Name(), metadata.Name) && bytes.Equal(d.UUID(), metadata.UUID) {
		w.touch(d, in.Record)
		return d
	}
	id := identify(metadata.Name, metadata.UUID, numberOf(metadata))
	t.followUnseenRename(w, &id, in.Record)
	d, alias := t.find(&id)
	if d != nil && d.gone {
		w.touch(d, in.Record)
		d.Merged = true
		t.drop(w, d)
		d = nil
	}
	if d == nil {
		d, alias = t.create(w, &id, in.Record), 0
	}
	w.touch(d, in.Record)
	// Only the start of a load is sure to carry the present name. The others repeat the name of a load.
	if in.Event.Kind == decode.Load && !d.continuesLoad(in) {
		d.current, d.nameGuessed = alias, false
	}
	if d.Present {
		return d
	}
	if holder := t.byNumber[d.number]; holder != nil {
		w.touch(holder, in.Record)
		if !holder.mayHaveVanished() {
			d.forgotten, d.unexplained, out.Displaced = true, true, holder
		}
		t.finishLoad(w, holder)
		t.setPresent(holder, false)
	}
	d.current = alias
	t.setPresent(d, true)
	return d
}

func (t *Tracker) change(w *Workspace, d *Device, in *Input, out *Outcome) {
	event := in.Event
	switch event.Kind {
	case decode.Load:
		t.load(w, d, in, out)
	case decode.Resume:
		t.resume(w, d, event, out)
	case decode.Clear:
		t.cite(w, d, &event.InactiveHash, event.Device.NumTargets, out)
		d.discardPending()
	case decode.Remove:
		t.remove(w, d, in, out)
	case decode.Rename:
		t.rename(w, d, event.NewName, event.NewUUID, in.Record)
		d.nameGuessed = false
	case decode.Update:
		// It reports a target's health, and leaves the table as it is.
	default:
		d.forgotten, d.unexplained = true, true
	}
}

func (t *Tracker) remove(w *Workspace, d *Device, in *Input, out *Outcome) {
	event := in.Event
	if event.Inactive.Numbered {
		// The inactive table keeps the name it was loaded under, which may be all that shows a rename.
		id := identify(event.Inactive.Name, event.Inactive.UUID, d.number)
		if other, _ := t.find(&id); other != nil && other != d {
			t.merge(w, d, other, in.Record)
		}
	}
	t.cite(w, d, &event.ActiveHash, event.Device.NumTargets, out)
	t.cite(w, d, &event.InactiveHash, event.Inactive.NumTargets, out)
	t.finishLoad(w, d)
	firstLife := !d.removedBefore
	t.setPresent(d, false)
	if w.DuplicatesLogged {
		d.guarded = guards{}
	}
	if firstLife {
		out.Evicted = t.shelve(w, d)
	}
}

func (t *Tracker) load(w *Workspace, d *Device, in *Input, out *Outcome) {
	event := in.Event
	switch {
	case len(event.Targets) == 0:
		d.forgotten, d.unexplained = true, true
		return
	case WholeTable(event):
		t.finishLoad(w, d)
		out.Reload = out.Known
		table := d.table(w, &in.Hash)
		if table.rows == 0 {
			table.whole = append(table.whole[:0], in.Payload...)
			table.NumTargets, table.summary = event.Device.NumTargets, summarize(event.Targets)
			t.hold(d, len(in.Payload))
		}
		d.Inactive, table.pending, table.lossReported = table, true, false
	default:
		if out.Continues = d.continuesLoad(in); !out.Continues {
			t.finishLoad(w, d)
			out.Reload = out.Known
		}
		d.loading = t.addPiece(d, in.Payload, event)
		if d.loading.end() < d.loading.numTargets {
			// The rest of the load and its resume may never be logged.
			d.reportLoss(guards{some: ^Protections(0), every: d.loading.every}, &d.loadLossReported, out)
			return
		}
		t.finishLoad(w, d)
	}
	d.reportLoss(d.Inactive.guards, &d.Inactive.lossReported, out)
}

// continuesLoad reports whether a load event is a later piece of the one under way.
func (d *Device) continuesLoad(in *Input) bool {
	last, rows := d.loading, in.Event.Targets
	return last != nil && len(rows) > 0 && rows[0].Index >= last.end() && bytes.HasPrefix(in.Payload, last.header())
}

// cite returns the table that a hash names, or nil if there is no hash.
func (t *Tracker) cite(w *Workspace, d *Device, hash *decode.TableHash, numTargets uint32, out *Outcome) *Table {
	if !hash.Set {
		return nil
	}
	table := d.findTable(&hash.Sum)
	if len(d.pieces) > 0 && (table == nil || table.rows == 0) {
		if pieces := w.joiner.byHash(t, d, numTargets, &hash.Sum); pieces != nil {
			table = t.joinedTable(w, d, pieces, hash.Sum)
		}
	}
	if table != nil && d.loading != nil && slices.Contains(table.pieces, d.loading) {
		d.endLoad(table)
	}
	t.finishLoad(w, d)
	if table == nil {
		table = d.table(w, &hash.Sum)
		table.NumTargets, table.fallible = numTargets, true
		if !d.forgotten {
			out.Unknown = table
		}
	}
	return table
}

func (t *Tracker) resume(w *Workspace, d *Device, event *decode.Event, out *Outcome) {
	cited := t.cite(w, d, &event.ActiveHash, event.Device.NumTargets, out)
	t.finishLoad(w, d)
	live := cited
	// A resume that failed after the swap logs nothing, and its retry cites the table before,
	// or none, with the capacity of the one that is live.
	if waiting := d.Inactive; waiting != nil && waiting != cited {
		if cited == nil || cited == d.Active && waiting.sectors == event.Capacity && cited.sectors != event.Capacity {
			live, waiting.possible = waiting, true
		}
	}
	if cited != nil && cited.pending {
		// A load can be logged and then rejected, so any of those waiting may be the live one.
		// If they were all rejected nothing was swapped, and the resume cites what the last one did.
		swapped := !cited.possible
		for _, table := range d.tables {
			table.possible, table.pending = table.pending || table.possible && !swapped, false
		}
		d.unexplained = d.unexplained && !swapped
	}
	d.discardPending()
	if live == nil || live != cited {
		d.unexplained = true
	}
	if live != nil && live != d.Active {
		d.activate(live, out)
	}
	for _, table := range d.tables {
		if table.possible {
			d.guarded.include(table.guards)
		}
	}
}

func (d *Device) activate(live *Table, out *Outcome) {
	out.Reload = d.Active != nil && !live.possible
	d.reportLoss(live.guards, &live.lossReported, out)
	if d.Active != nil {
		d.Active.lossReported = false
	}
	d.Active, live.possible = live, true
	if !live.Complete() && !live.gapReported {
		live.gapReported, out.Incomplete = true, live
	}
}

// discardPending empties the inactive slot. A failed resume may have made its table live before.
func (d *Device) discardPending() {
	d.Inactive = nil
	for _, table := range d.tables {
		table.possible, table.pending = table.mayBeLive(), false
	}
}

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
	return w.Parser.Targets(tables...), !slices.ContainsFunc(tables, func(table *Table) bool { return !table.Complete() })
}
