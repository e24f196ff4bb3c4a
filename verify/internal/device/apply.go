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
	Hash *[32]byte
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
	// Unjoined: the device has pieces of tables, so Unknown may be one that was too costly to find among them.
	Unjoined bool
	// Unlogged: the event is the first sign of a device that the kernel made by itself.
	Unlogged bool
	// Unplaced: the event resumes a table under a name that any device can have taken unseen.
	Unplaced bool
	// MayBeRenamed: the event resumes a device that can have taken an open name since its load.
	MayBeRenamed bool
	// Displaced is a device that held this one's number, and cannot have left unlogged.
	Displaced *Device
	// Others are the devices with a table, besides Device, that a rename that names none may be about.
	Others  []*Device
	Evicted Eviction
	// Forgotten are the names of the renamed devices that Evicted is about.
	Forgotten []ForgottenNames
}

// A step applies one event to a tracker.
type step struct {
	t   *Tracker
	w   *Workspace
	in  *Input
	out *Outcome
}

// subject returns the device that the event is about, or nil.
func (s *step) subject() *Device {
	switch event := s.in.Event; {
	case event.Device.Numbered:
		return s.resolve()
	case event.Kind == decode.Rename:
		s.renameAnonymous()
	case event.Device.Named && event.Kind != decode.Clear:
		d := s.findByName(event.Device.Name, event.Device.UUID)
		if d == nil && event.Kind == decode.Resume && event.Capacity > 0 {
			return s.createUnlogged()
		}
		return d
	}
	return nil
}

// findByName serves the few records that carry no number.
func (s *step) findByName(name, uuid []byte) *Device {
	for d := s.t.present.last; d != nil && s.t.afford(deviceScanCost); d = d.prev {
		if bytes.Equal(d.Name(), name) && bytes.Equal(d.UUID(), uuid) {
			s.w.touch(d, s.in.Record)
			return d
		}
	}
	return nil
}

// resolve returns the device that a numbered event names, which must be present for the kernel to log it.
func (s *step) resolve() *Device {
	t, w, in := s.t, s.w, s.in
	metadata := &in.Event.Device
	// Most events are about the device that came last, under its present name.
	if d := t.present.last; d != nil && d.number == numberOf(metadata) && !d.nameGuessed &&
		bytes.Equal(d.Name(), metadata.Name) && bytes.Equal(d.UUID(), metadata.UUID) {
		w.touch(d, in.Record)
		return d
	}
	id := identify(metadata.Name, metadata.UUID, numberOf(metadata))
	s.followUnseenRename(&id)
	d, alias := t.find(&id)
	if d != nil && d.gone {
		w.touch(d, in.Record)
		d.Merged = true
		t.drop(w, d)
		d = nil
	}
	if d == nil {
		d, alias = s.giveNumber(&id)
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
	if holder := t.byNumber.get(d.number); holder != nil {
		w.touch(holder, in.Record)
		if !holder.mayHaveVanished(&holder.slots) {
			d.loseTrack()
			s.out.Displaced = holder
		}
		holder.finishLoad(w, &t.budget)
		t.setPresent(holder, false)
	}
	d.current = alias
	t.setPresent(d, true)
	return d
}

func (s *step) change(d *Device) {
	event := s.in.Event
	switch event.Kind {
	case decode.Load:
		s.load(d)
	case decode.Resume:
		if len(s.t.open) > 0 && s.t.mayHaveTakenOpenName(d) {
			d.mayBeRenamed, s.out.MayBeRenamed = true, true
		}
		d.mayHaveEnded = false
		cited := s.cite(d, &event.ActiveHash, event.Device.NumTargets)
		d.finishLoad(s.w, &s.t.budget)
		d.resumed(d.resume(cited, event.Capacity, s.out))
	case decode.Clear:
		s.cite(d, &event.InactiveHash, event.Device.NumTargets)
		d.discardPending()
	case decode.Remove:
		s.remove(d)
	case decode.Rename:
		if event.Device.Numbered {
			s.t.release(d)
		}
		s.rename(d, event.NewName, event.NewUUID)
		d.nameGuessed = false
	case decode.Update:
		// It reports a target's health, and leaves the table as it is.
	default:
		d.loseTrack()
	}
}

func (s *step) remove(d *Device) {
	t, w, event := s.t, s.w, s.in.Event
	if event.Inactive.Numbered {
		// The inactive table keeps the name it was loaded under, which may be all that shows a rename.
		id := identify(event.Inactive.Name, event.Inactive.UUID, d.number)
		if other, _ := t.find(&id); other != nil && other != d {
			t.merge(w, d, other, s.in.Record)
		}
	}
	s.cite(d, &event.ActiveHash, event.Device.NumTargets)
	s.cite(d, &event.InactiveHash, event.Inactive.NumTargets)
	d.finishLoad(w, &t.budget)
	t.release(d)
	firstLife := !d.removedBefore
	t.setPresent(d, false)
	if w.DuplicatesLogged {
		d.guarded = guards{}
	}
	if firstLife {
		s.out.Evicted = t.shelve(w, d)
	}
}

func (s *step) load(d *Device) {
	t, w, in, out, event := s.t, s.w, s.in, s.out, s.in.Event
	switch {
	case len(event.Targets) == 0:
		d.loseTrack()
		return
	case WholeTable(event):
		d.finishLoad(w, &t.budget)
		table := d.table(w, in.Hash)
		// Only a new kernel logs the live table's record again.
		out.Reload = out.Known && (!d.mayHaveEnded || table != d.Active || w.DuplicatesLogged)
		if table.rows == 0 {
			table.whole = append(table.whole[:0], in.Payload...)
			table.NumTargets, table.summary = event.Device.NumTargets, summarize(event.Targets)
			t.hold(d, len(in.Payload))
		}
		d.Inactive, table.pending, table.lossReported = table, true, false
	default:
		if out.Continues = d.continuesLoad(in); !out.Continues {
			d.finishLoad(w, &t.budget)
			out.Reload = out.Known
		}
		t.hold(d, d.addPiece(&t.budget, in.Payload, event))
		if d.loading.end() < d.loading.numTargets {
			// The rest of the load and its resume may never be logged.
			d.reportLoss(guards{some: ^Protections(0), every: d.loading.every}, &d.loadLossReported, out)
			return
		}
		d.finishLoad(w, &t.budget)
	}
	d.reportLoss(d.Inactive.guards, &d.Inactive.lossReported, out)
}

// cite returns the table that a hash names, or nil if there is no hash.
func (s *step) cite(d *Device, hash *decode.TableHash, numTargets uint32) *Table {
	t, w := s.t, s.w
	if !hash.Set {
		return nil
	}
	table := d.findTable(&hash.Sum)
	if len(d.pieces) > 0 && (table == nil || table.rows == 0) {
		if pieces := w.joiner.byHash(&t.budget, &d.loads, numTargets, &hash.Sum); pieces != nil {
			table = d.joinedTable(w, pieces, hash.Sum)
		}
	}
	if table != nil && d.loading != nil && slices.Contains(table.pieces, d.loading) {
		d.endLoad(table)
	}
	d.finishLoad(w, &t.budget)
	if table == nil {
		table = d.table(w, &hash.Sum)
		table.NumTargets, table.fallible = numTargets, true
		if !d.forgotten {
			s.out.Unknown, s.out.Unjoined = table, len(d.pieces) > 0
		}
	}
	return table
}
