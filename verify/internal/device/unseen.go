package device

import (
	"bytes"
	"slices"
)

// A rename that was logged once can happen again with no record. This file says which names a
// device can take that way, so that its tables can be judged under each.

// Identity is a name and uuid that a device may go by.
type Identity struct {
	Name []byte `json:"name"`
	UUID []byte `json:"uuid,omitempty"`
}

func (a *alias) identity() Identity { return Identity{a.name(), a.uuid()} }

func (id Identity) is(a *alias) bool {
	return bytes.Equal(id.Name, a.name()) && bytes.Equal(id.UUID, a.uuid())
}

// maxIdentity is the longest name and uuid that a kernel allows. No real rename can repeat a longer one.
const maxIdentity = 127 + 128

// An openName was given by a rename that names no device. Any other device can repeat that record
// before its first resume, unless the name is in use.
type openName struct {
	Identity
	// held means that whoever took the name cannot have given it up.
	held bool
}

// fits reports whether one rename can give a device that identity: it changes the name, or sets a
// uuid that was empty. A device whose name is a guess may still have any that it had.
func (id Identity) fits(d *Device) bool {
	follows := func(a alias) bool {
		return bytes.Equal(a.uuid(), id.UUID) || len(a.uuid()) == 0 && bytes.Equal(a.name(), id.Name)
	}
	return follows(d.aliases[d.current]) || d.nameGuessed && slices.ContainsFunc(d.aliases, follows)
}

// firstTaken returns the position of the first alias that a rename has given.
func (d *Device) firstTaken() int {
	if d.renamedBack || d.forgotten {
		return 0
	}
	return 1
}

// appendTaken appends the identities that renames have given d, for a device that now has that uuid.
// A rename's record may hold a stale name, so each of them can follow any other.
func (d *Device) appendTaken(dst []Identity, now *alias) []Identity {
	for i := d.firstTaken(); i < len(d.aliases); i++ {
		if id := d.aliases[i].identity(); !id.is(now) && (!d.Present || len(now.uuid()) == 0 || bytes.Equal(id.UUID, now.uuid())) {
			dst = append(dst, id)
		}
	}
	return dst
}

// appendOpen appends the open names that d can have taken, and those that follow them at its number.
func (t *Tracker) appendOpen(dst []Identity, d *Device) []Identity {
	now := &d.aliases[d.current]
	for _, name := range t.open {
		if name.held || !name.fits(d) || name.is(now) {
			continue
		}
		dst = append(dst, name.Identity)
		if id := identify(name.Name, name.UUID, d.number); t.byAlias.get(id.key) != nil {
			dst = t.byAlias.get(id.key).appendTaken(dst, now)
		}
	}
	return dst
}

// OtherIdentities returns those that a device can take with no record, the open names among them
// if asked. They are valid until the next call or event. It reports false if the log has asked for
// more of this than its size pays for.
func (t *Tracker) OtherIdentities(w *Workspace, d *Device, open bool) ([]Identity, bool) {
	if w.DuplicatesLogged || len(d.aliases) == 1 && !open {
		return nil, true
	}
	w.identities = d.appendTaken(w.identities[:0], &d.aliases[d.current])
	if open {
		w.identities = t.appendOpen(w.identities, d)
	}
	if !t.afford(len(w.identities) * identityCost) {
		return nil, false
	}
	return w.identities, true
}

// openName notes the name that a rename gives to a device that it does not name.
func (s *step) openName(id Identity) {
	t := s.t
	switch {
	case s.w.DuplicatesLogged || slices.ContainsFunc(t.open, func(n openName) bool { return bytes.Equal(n.Name, id.Name) && bytes.Equal(n.UUID, id.UUID) }):
	case len(id.Name)+len(id.UUID) > maxIdentity:
	case len(t.open) == maxAnonymous:
		s.out.Evicted = EvictedPresent
	default:
		// A device with a past can take the name and leave again, all by repeats.
		held := len(t.archive.entries) == 0 && len(t.evicted) == 0
		for d := range t.devices() {
			held = held && (d.gone || !d.removedBefore && !d.forgotten && !d.renamedBack && !d.hadName(id.Name))
		}
		t.open = append(t.open, openName{Identity{bytes.Clone(id.Name), bytes.Clone(id.UUID)}, held})
	}
}

// release notes that a device gives up a name, which may be any that it has had.
func (t *Tracker) release(d *Device) {
	for i := range t.open {
		t.open[i].held = t.open[i].held && !d.hadName(t.open[i].Name)
	}
}

func (d *Device) hadName(name []byte) bool {
	return slices.ContainsFunc(d.aliases, func(a alias) bool { return bytes.Equal(a.name(), name) })
}

// mayHaveTakenOpenName reports whether a device that is being resumed can have been renamed unseen.
func (t *Tracker) mayHaveTakenOpenName(d *Device) bool {
	// A table that went live by a failed resume is not the active one to dm-ima.
	return (d.Active == nil || d.unexplained) && slices.ContainsFunc(t.open, func(n openName) bool { return !n.held && n.fits(d) })
}

// ForgottenNames are those of one device, at the moment when a limit costs it some or all of them.
type ForgottenNames struct {
	All []Identity
	// Taken are those of them that renames gave.
	Taken []Identity
}

// forgetNames comes before a limit takes away what is known of a device's renames.
func (w *Workspace) forgetNames(d *Device) {
	if len(d.aliases) == 1 || d.gone || w.DuplicatesLogged {
		return
	}
	start := len(w.forgottenNames)
	for i := range d.aliases {
		w.forgottenNames = append(w.forgottenNames, d.aliases[i].identity())
	}
	all := w.forgottenNames[start:]
	w.forgotten = append(w.forgotten, ForgottenNames{all, all[d.firstTaken():]})
}
