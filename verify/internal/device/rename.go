package device

import (
	"bytes"
	"slices"
)

// maxAnonymous is how many names of anonymous renames are told apart. From then on any name may be one.
const maxAnonymous = 256

func (s *step) rename(d *Device, name, uuid []byte) {
	t := s.t
	id := identify(name, uuid, d.number)
	other, alias := t.find(&id)
	switch {
	case other == d:
		d.renamedBack = d.renamedBack || alias != d.current || alias == 0 && len(d.aliases) > 1
	case other != nil:
		t.merge(s.w, d, other, s.in.Record)
	}
	if d.current = d.findAlias(&id); d.current < 0 {
		d.current = t.addAlias(d, &id)
	}
}

// renameAnonymous handles the rename of a device with no active table, which the kernel logs
// without saying which. It is one that has only loaded a table, or one never seen.
func (s *step) renameAnonymous() {
	t, w, in, out := s.t, s.w, s.in, s.out
	// Kernels that write this form name any device that has a table.
	if bytes.Contains(in.Payload, []byte("device_rename=no_data;")) {
		return
	}
	event := in.Event
	if id := identify(event.NewName, event.NewUUID, 0); !t.isAnonymousName(&id) {
		t.anonymous = append(t.anonymous, id.key)
	}
	given := Identity{event.NewName, event.NewUUID}
	s.openName(given)
	for d := t.present.last; d != nil; d = d.prev {
		// A table that went live by a failed resume is not the active one to dm-ima.
		fits := given.fits(d) && (d.Active == nil || d.unexplained)
		if !t.afford(deviceScanCost) || fits && !t.afford(guessCost) {
			// The device that it was may be among the rest.
			out.Evicted = EvictedPresent
			return
		}
		if !fits {
			continue
		}
		w.touch(d, in.Record)
		d.nameGuessed = true
		name, uuid, current := d.Name(), d.UUID(), d.current
		s.rename(d, event.NewName, event.NewUUID)
		if out.Device == nil && (d.Inactive != nil || d.loading != nil) {
			out.Device, out.Name, out.UUID, out.Known = d, name, uuid, true
			continue
		}
		d.current = current
		if len(d.tables) > 0 || d.loading != nil {
			out.Others = append(out.Others, d)
		}
		if len(d.aliases) > w.Limits.Names {
			t.trim(w, d)
		}
	}
}

func (t *Tracker) isAnonymousName(id *identity) bool {
	return len(t.anonymous) == maxAnonymous || slices.Contains(t.anonymous, id.key-id.number)
}

// followUnseenRename gives the holder of a number a name that it can have taken with no record.
func (s *step) followUnseenRename(id *identity) {
	t, w := s.t, s.w
	if len(t.anonymous) == 0 || w.DuplicatesLogged || !t.isAnonymousName(id) {
		return
	}
	if d := t.byNumber.get(id.number); d != nil && d.findAlias(id) < 0 && (len(d.UUID()) == 0 || bytes.Equal(d.UUID(), id.uuid)) {
		w.touch(d, s.in.Record)
		s.rename(d, id.name, id.uuid)
	}
}
