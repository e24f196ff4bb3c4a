// Package device tracks a boot's device-mapper devices from their IMA events.
//
// A stock kernel drops a record equal to an earlier one, so any operation that was logged once
// can happen again unseen. Every record names the device and its minor number, which limits
// that to the device's own past. A device is therefore certain when its past offers nothing to
// go back to: one table, no removal, no name used twice.
//
// A Tracker applies each event as a step. Its registry finds and bounds the devices. Each Device
// has its loads, which join the records of a long table; its slots, which say what table is where;
// and its certainty, which says what can have changed unseen.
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
	Merged bool

	slots
	loads
	certainty

	number  uint64
	aliases []alias
	current int
	// bytes is the size of the payloads it holds.
	bytes           int
	historyOverhead int

	changed, dropped bool
	prev, next       *Device
}

// Name returns the name it has now, as far as the log tells.
func (d *Device) Name() []byte { return d.aliases[d.current].name() }

// UUID returns its uuid.
func (d *Device) UUID() []byte { return d.aliases[d.current].uuid() }

// Number returns its major and minor numbers, or zeros if it is unnumbered.
func (d *Device) Number() (major, minor uint32) {
	if d.Unnumbered() {
		return 0, 0
	}
	return uint32(d.number >> 32), uint32(d.number)
}

// Bytes returns the size of the payloads it holds.
func (d *Device) Bytes() int { return d.bytes }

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

// Certain reports whether no unlogged operation can have changed it.
func (d *Device) Certain(duplicatesLogged bool) bool {
	if !d.Present {
		return d.gone || duplicatesLogged
	}
	return d.vouchesFor(&d.slots, &d.loads, duplicatesLogged)
}

// mayBeDisplaced reports whether an earlier holder of its number may have taken that back.
func (d *Device) mayBeDisplaced(duplicatesLogged bool) bool {
	return !duplicatesLogged && d.Present && d.mayHaveVanished(&d.slots)
}
