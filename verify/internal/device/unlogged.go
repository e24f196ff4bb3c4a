package device

import (
	"bytes"
	"iter"
	"math"
	"slices"
)

// The kernel logs no table for a device that it makes itself, from dm-mod.create= on its command
// line. Such a device first shows in a resume that has a name and a size, but no number.

// noMajor is the major of the number that stands in for such a device's own.
const noMajor = math.MaxUint32

// Unnumbered reports whether no record has given the device's number.
func (d *Device) Unnumbered() bool { return d.number>>32 == noMajor }

// Unlogged reports whether the log has neither the table's rows nor its hash.
func (t *Table) Unlogged() bool { return t.Hash == [32]byte{} }

// Sectors returns the table's size.
func (t *Table) Sectors() uint64 { return t.sectors }

// FirstName returns the name that the device was first seen under.
func (d *Device) FirstName() []byte { return d.aliases[0].name() }

// WithUnloggedTable yields the present devices whose active table is unlogged.
func (t *Tracker) WithUnloggedTable() iter.Seq[*Device] {
	return func(yield func(*Device) bool) {
		for d := range t.devices() {
			if d.Present && d.Active != nil && d.Active.Unlogged() && !yield(d) {
				return
			}
		}
	}
}

// createUnlogged handles the resume of a table that has a size, by a name that no present device has.
func (s *step) createUnlogged() *Device {
	t, w, event := s.t, s.w, s.in.Event
	id := identify(event.Device.Name, event.Device.UUID, noMajor<<32|s.in.Record&math.MaxUint32)
	// The retry of a failed first resume looks the same, and the load before it may have been a repeat.
	if t.isAnonymousName(&id) {
		s.out.Unplaced = !w.DuplicatesLogged
		return nil
	}
	if t.byNumber.get(id.number) != nil || t.mayKnow(Identity{id.name, id.uuid}) {
		return nil
	}
	d := t.create(w, &id, s.in.Record)
	w.touch(d, s.in.Record)
	t.setPresent(d, true)
	d.Active = d.table(w, new([32]byte))
	d.Active.sectors, d.Active.fallible, d.Active.possible = event.Capacity, true, true
	d.loseTrack()
	s.out.Unlogged = true
	return d
}

// mayKnow reports whether a device that can still exist has had that identity.
func (t *Tracker) mayKnow(id Identity) bool {
	has := func(d *Device) bool { return d != nil && !d.gone && d.aliasOf(id) >= 0 }
	if !t.afford((t.present.length+t.removed.length)*deviceScanCost + len(t.archive.entries)*archivedSize) {
		return false
	}
	for d := range t.devices() {
		if has(d) {
			return true
		}
	}
	for entry := range t.archive.all() {
		if bytes.Contains(entry.data, id.Name) && has(entry.open()) {
			return true
		}
	}
	return false
}

func (d *Device) aliasOf(id Identity) int {
	return slices.IndexFunc(d.aliases, func(a alias) bool { return id.is(&a) })
}

// giveNumber returns the unnumbered device that a numbered record names, if there is one.
func (s *step) giveNumber(id *identity) (d *Device, alias int) {
	t := s.t
	if len(t.unnumbered) == 0 || t.byNumber.get(id.number) != nil || !t.afford(len(t.unnumbered)*deviceScanCost) {
		return nil, -1
	}
	for _, d := range t.unnumbered {
		if alias = d.aliasOf(Identity{id.name, id.uuid}); alias < 0 {
			continue
		}
		s.w.touch(d, s.in.Record)
		t.vacate(d)
		d.number, d.current = id.number, alias
		for i := range d.aliases {
			a := &d.aliases[i]
			t.unindex(d, a.key)
			a.key = identify(a.name(), a.uuid(), d.number).key
			t.index(d, a.key)
		}
		t.occupy(d)
		return d, alias
	}
	return nil, -1
}
