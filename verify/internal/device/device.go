// Package device tracks a boot's device-mapper devices from their IMA events.
//
// A stock kernel drops a record equal to an earlier one, so any operation that was logged once
// can happen again unseen. Every record names the device and its minor number, which limits
// that to the device's own past. A device is therefore certain when its past offers nothing to
// go back to: one table, no removal, no name used twice.
package device

import (
	"bytes"
	"slices"

	"github.com/cespare/xxhash/v2"

	"github.com/imaflow/imaflow/decode"
)

// An alias is a name and uuid that a device has had.
type alias struct {
	// text is the name followed by the uuid.
	text    []byte
	nameLen int
	key     uint64
}

func (a *alias) name() []byte { return a.text[:a.nameLen] }
func (a *alias) uuid() []byte { return a.text[a.nameLen:] }

// identity is how a record names a device.
type identity struct {
	name, uuid []byte
	number     uint64
	key        uint64
}

func identify(name, uuid []byte, number uint64) identity {
	const oddMultiplier = 0x9e3779b97f4a7c15
	key := (xxhash.Sum64(name)*oddMultiplier+xxhash.Sum64(uuid))*oddMultiplier + number
	return identity{name: name, uuid: uuid, number: number, key: key}
}

func numberOf(m *decode.Metadata) uint64 { return uint64(m.Major)<<32 | uint64(m.Minor) }

// Device is everything that has gone by one set of names at one minor number.
type Device struct {
	// ID is the first record that named it, and Record the last that changed it.
	ID, Record uint64
	Present    bool
	// Merged means that it has become part of another Device.
	Merged           bool
	Active, Inactive *Table

	number  uint64
	aliases []alias
	current int
	// tables and pieces are its history, the most recent last.
	tables []*Table
	pieces []*piece
	// loading is the newest piece of a load that may have more to come.
	loading *piece
	// loadLossReported: that load has had its finding of a lost protection.
	loadLossReported bool
	// guarded is what any table that may be live protects, until a loss of it is reported.
	guarded guards
	// bytes is the size of the payloads it holds.
	bytes int

	// removedBefore: a removal, and so a re-creation, can go unlogged.
	removedBefore bool
	// renamedBack: renames between its names can go unlogged.
	renamedBack bool
	// nameGuessed: a rename that names no device may have been its own.
	nameGuessed bool
	// forgotten: part of its history was evicted.
	forgotten bool
	// unexplained: an event did not fit, and no clean load and resume has followed.
	unexplained bool
	// gone: it ended with the kernel that ran it.
	gone bool

	changed    bool
	prev, next *Device
}

// Name returns the name it has now, as far as the log tells.
func (d *Device) Name() []byte { return d.aliases[d.current].name() }

// UUID returns its uuid.
func (d *Device) UUID() []byte { return d.aliases[d.current].uuid() }

// Number returns its major and minor numbers.
func (d *Device) Number() (major, minor uint32) { return uint32(d.number >> 32), uint32(d.number) }

// Bytes returns the size of the payloads it holds.
func (d *Device) Bytes() int { return d.bytes }

// Certain reports whether no unlogged operation can have changed it.
func (d *Device) Certain(duplicatesLogged bool) bool {
	if !d.Present {
		return d.gone || duplicatesLogged
	}
	// A kernel can leave a table's last target out of the log and the hash alike.
	if d.Active == nil || !d.Active.Complete() || d.loading != nil || d.nameGuessed || d.unexplained {
		return false
	}
	if duplicatesLogged {
		return !slices.ContainsFunc(d.tables, func(t *Table) bool { return t != d.Active && t.mayBeLive() })
	}
	return len(d.tables) == 1 && len(d.pieces) == len(d.Active.pieces) && !d.removedBefore && !d.renamedBack && !d.forgotten
}

// mayBeLive holds where every operation is logged: a resume that fails after the swap logs nothing.
// A target that the log lacks may be one that can fail.
func (t *Table) mayBeLive() bool { return t.possible || t.pending && (t.fallible || !t.Complete()) }

// mayHaveVanished reports whether it can have been removed without a record.
func (d *Device) mayHaveVanished() bool {
	return d.removedBefore || d.forgotten || d.Active == nil
}

func (d *Device) findAlias(id *identity) int {
	for i := range d.aliases {
		a := &d.aliases[i]
		if a.key == id.key && d.number == id.number && bytes.Equal(a.name(), id.name) && bytes.Equal(a.uuid(), id.uuid) {
			return i
		}
	}
	return -1
}

// appendAlias reuses the memory of a recycled device's aliases.
func (d *Device) appendAlias(id *identity) int {
	at := len(d.aliases)
	d.aliases = slices.Grow(d.aliases, 1)[:at+1]
	a := &d.aliases[at]
	a.text = append(append(slices.Grow(a.text[:0], len(id.name)+len(id.uuid)), id.name...), id.uuid...)
	a.nameLen, a.key = len(id.name), id.key
	d.bytes += len(a.text)
	return at
}

// findTable returns the table with that hash, which becomes the most recent; or nil.
func (d *Device) findTable(hash *[32]byte) *Table {
	for i := len(d.tables) - 1; i >= 0; i-- {
		if t := d.tables[i]; t.Hash == *hash {
			copy(d.tables[i:], d.tables[i+1:])
			d.tables[len(d.tables)-1] = t
			return t
		}
	}
	return nil
}

// list is a queue of devices, the oldest first.
type list struct {
	first, last *Device
	length      int
}

func (l *list) push(d *Device) {
	d.prev, d.next = l.last, nil
	if l.last == nil {
		l.first = d
	} else {
		l.last.next = d
	}
	l.last = d
	l.length++
}

func (l *list) remove(d *Device) {
	if d.prev == nil {
		l.first = d.next
	} else {
		d.prev.next = d.next
	}
	if d.next == nil {
		l.last = d.prev
	} else {
		d.next.prev = d.prev
	}
	d.prev, d.next = nil, nil
	l.length--
}
