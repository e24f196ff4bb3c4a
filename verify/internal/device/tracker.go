package device

import (
	"bytes"
	"iter"
	"slices"
)

// Tracker holds the devices that the events of one PCR describe. Its zero value is empty.
type Tracker struct {
	present, removed list
	archive          archive
	byAlias          map[uint64]*Device
	// byNumber holds the present devices.
	byNumber map[uint64]*Device
	bytes    int
	// evicted is a Bloom filter of the aliases that were dropped, so that a device that comes
	// back is not taken for one with no past.
	evicted []byte
	// spent is the work done on joining pieces, less what the log's size has paid for.
	spent int
	// anonymous holds the keys, less any number, of the names given by renames that name no
	// device. Any device can take one of them before its first resume with no record at all.
	anonymous []uint64
}

// deviceOverhead is about what a device and a table take besides their text.
const deviceOverhead = 512

// Size returns about the bytes held.
func (t *Tracker) Size() int {
	return t.bytes + deviceOverhead*(t.present.length+t.removed.length) + len(t.evicted) + archivedSize*len(t.archive.entries)
}

// Holder returns the present device with that number, or nil.
func (t *Tracker) Holder(major, minor uint32) *Device {
	return t.byNumber[uint64(major)<<32|uint64(minor)]
}

// devices yields the present devices, then the removed ones outside the archive, each the oldest first.
func (t *Tracker) devices() iter.Seq[*Device] {
	return func(yield func(*Device) bool) {
		for _, d := range [...]*Device{t.present.first, t.removed.first} {
			for ; d != nil; d = d.next {
				if !yield(d) {
					return
				}
			}
		}
	}
}

// ownCandidates yields those of its own tables that an uncertain device may have.
func (d *Device) ownCandidates(duplicatesLogged bool) iter.Seq[*Table] {
	return func(yield func(*Table) bool) {
		for _, table := range d.tables {
			if (!duplicatesLogged || table == d.Active || table.mayBeLive() || d.unexplained) && !yield(table) {
				return
			}
		}
	}
}

// mayBeDisplaced reports whether an earlier holder of its number may have taken that back.
func (d *Device) mayBeDisplaced(duplicatesLogged bool) bool {
	return !duplicatesLogged && d.Present && d.mayHaveVanished()
}

// Candidates appends the hashes of the tables that an uncertain device may have.
func (t *Tracker) Candidates(dst [][32]byte, d *Device, duplicatesLogged bool) [][32]byte {
	for table := range d.ownCandidates(duplicatesLogged) {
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
// Unless the restart is proven, the devices keep their past, as any other removed one does.
func (t *Tracker) Restart(w *Workspace, record uint64, proven bool) {
	if proven {
		t.recallAll()
	}
	for _, d := range slices.Collect(t.devices()) {
		if d.gone || !d.Present && !proven {
			continue
		}
		w.touch(d, record)
		t.finishLoad(w, d)
		t.setPresent(d, false)
		d.gone = proven
	}
	if proven {
		t.evicted, t.anonymous = nil, nil
	}
	t.enforceLimits(w, nil, record)
}

func (t *Tracker) find(id *identity) (d *Device, alias int) {
	if d = t.byAlias[id.key]; d != nil {
		if alias = d.findAlias(id); alias >= 0 {
			return d, alias
		}
	}
	if d = t.recall(id); d != nil {
		return d, d.findAlias(id)
	}
	return nil, -1
}

// findByName serves the few records that carry no number.
func (t *Tracker) findByName(name, uuid []byte) *Device {
	for d := t.present.last; d != nil && t.afford(deviceScanCost); d = d.prev {
		if bytes.Equal(d.Name(), name) && bytes.Equal(d.UUID(), uuid) {
			return d
		}
	}
	return nil
}

// create adds a device that is not yet present.
func (t *Tracker) create(w *Workspace, id *identity, record uint64) *Device {
	d := take(&w.freeDevices)
	d.ID, d.number = record, id.number
	t.removed.push(d)
	t.addAlias(d, id)
	return d
}

func (t *Tracker) addAlias(d *Device, id *identity) int {
	t.index(d, id.key)
	d.forgotten = d.forgotten || t.wasEvicted(id.key)
	t.bytes += len(id.name) + len(id.uuid)
	return d.appendAlias(id)
}

func (t *Tracker) index(d *Device, key uint64) {
	if t.byAlias == nil {
		t.byAlias, t.byNumber = map[uint64]*Device{}, map[uint64]*Device{}
	}
	// Names chosen to share a key get no index entry, and are never certain.
	if t.byAlias[key] == nil {
		t.byAlias[key] = d
	} else {
		d.forgotten = true
	}
}

// adopt adds a device that was decoded.
func (t *Tracker) adopt(d *Device) {
	for i := range d.aliases {
		t.index(d, d.aliases[i].key)
	}
	t.bytes += d.bytes
	t.listOf(d).push(d)
	if d.Present {
		t.byNumber[d.number] = d
	}
}

func (t *Tracker) setPresent(d *Device, present bool) {
	t.listOf(d).remove(d)
	if present {
		t.byNumber[d.number] = d
	} else {
		if d.Present {
			delete(t.byNumber, d.number)
		}
		d.removedBefore = true
		d.Active, d.Inactive, d.loading = nil, nil, nil
		d.nameGuessed, d.unexplained = false, false
		for _, table := range d.tables {
			table.pending, table.possible = false, false
		}
	}
	d.Present = present
	t.listOf(d).push(d)
}

func (t *Tracker) listOf(d *Device) *list {
	if d.Present {
		return &t.present
	}
	return &t.removed
}

func (t *Tracker) hold(d *Device, bytes int) {
	d.bytes += bytes
	t.bytes += bytes
}

// merge gives d the past of a removed device whose name it has taken.
func (t *Tracker) merge(w *Workspace, d, other *Device, record uint64) {
	w.touch(other, record)
	other.Merged = true
	t.drop(w, other)
	if other.gone {
		return
	}
	for i := range other.aliases {
		a := &other.aliases[i]
		t.addAlias(d, &identity{name: a.name(), uuid: a.uuid(), number: d.number, key: a.key})
		other.bytes -= len(a.text)
	}
	t.hold(d, other.bytes)
	d.tables = slices.Concat(other.tables, d.tables)
	d.pieces = slices.Concat(other.pieces, d.pieces)
	other.tables, other.pieces = nil, nil
	d.removedBefore = true
	d.guarded.include(other.guarded)
	d.forgotten = d.forgotten || other.forgotten
}

func (t *Tracker) drop(w *Workspace, d *Device) {
	t.listOf(d).remove(d)
	if d.Present {
		delete(t.byNumber, d.number)
	}
	for i := range d.aliases {
		t.unindex(d, d.aliases[i].key)
	}
	t.bytes -= d.bytes
	w.dropped = append(w.dropped, d)
}

func (t *Tracker) unindex(d *Device, key uint64) {
	if t.byAlias[key] == d {
		delete(t.byAlias, key)
	}
}
