package device

import (
	"iter"
	"slices"
)

// A registry holds the devices, finds them by name or number, and keeps them within their limits.
type registry struct {
	present, removed list
	archive          archive
	byAlias          index
	// byNumber holds the present devices.
	byNumber index
	// unnumbered are those of them whose number is not known, the oldest first.
	unnumbered []*Device
	// bytes is the size of the names and payloads that the devices hold.
	bytes int
	// historyOverhead is what their further names, tables and pieces take besides.
	historyOverhead int
	// evicted holds the aliases that were dropped, so that a device that comes back is not taken
	// for one with no past.
	evicted filter
}

// devices yields the present devices, then the removed ones outside the archive, each the oldest first.
func (r *registry) devices() iter.Seq[*Device] {
	return func(yield func(*Device) bool) {
		for _, d := range [...]*Device{r.present.first, r.removed.first} {
			for ; d != nil; d = d.next {
				if !yield(d) {
					return
				}
			}
		}
	}
}

func (r *registry) find(id *identity) (d *Device, alias int) {
	if d = r.byAlias.get(id.key); d != nil {
		if alias = d.findAlias(id); alias >= 0 {
			return d, alias
		}
	}
	if d = r.recall(id); d != nil {
		return d, d.findAlias(id)
	}
	return nil, -1
}

// create adds a device that is not yet present.
func (r *registry) create(w *Workspace, id *identity, record uint64) *Device {
	d := take(&w.freeDevices)
	d.ID, d.number = record, id.number
	r.removed.push(d)
	r.addAlias(d, id)
	return d
}

func (r *registry) addAlias(d *Device, id *identity) int {
	r.index(d, id.key)
	d.forgotten = d.forgotten || r.evicted.has(id.key)
	r.bytes += len(id.name) + len(id.uuid)
	return d.appendAlias(id)
}

func (r *registry) index(d *Device, key uint64) {
	// Names chosen to share a key get no index entry, and are never certain.
	if r.byAlias.get(key) == nil {
		r.byAlias.set(key, d)
	} else {
		d.forgotten = true
	}
}

// adopt adds a device that was decoded.
func (r *registry) adopt(d *Device) {
	for i := range d.aliases {
		r.index(d, d.aliases[i].key)
	}
	r.bytes += d.bytes
	r.recount(d)
	r.listOf(d).push(d)
	if d.Present {
		r.occupy(d)
	}
}

// occupy gives a present device its number, and vacate takes it back.
func (r *registry) occupy(d *Device) {
	if r.byNumber.set(d.number, d); d.Unnumbered() {
		r.unnumbered = append(r.unnumbered, d)
	}
}

func (r *registry) vacate(d *Device) {
	if r.byNumber.delete(d.number); d.Unnumbered() {
		r.unnumbered = slices.DeleteFunc(r.unnumbered, func(other *Device) bool { return other == d })
	}
}

func (r *registry) setPresent(d *Device, present bool) {
	r.listOf(d).remove(d)
	if present {
		r.occupy(d)
		d.Present = true
	} else {
		if d.Present {
			r.vacate(d)
		}
		d.leave()
	}
	r.listOf(d).push(d)
}

// leave keeps of a device only what a removed one has.
func (d *Device) leave() {
	d.Present, d.removedBefore = false, true
	d.loading, d.nameGuessed, d.unexplained, d.mayHaveEnded = nil, false, false, false
	d.empty()
}

func (r *registry) listOf(d *Device) *list {
	if d.Present {
		return &r.present
	}
	return &r.removed
}

func (r *registry) hold(d *Device, bytes int) {
	d.bytes += bytes
	r.bytes += bytes
}

// merge gives d the past of a removed device whose name it has taken.
func (r *registry) merge(w *Workspace, d, other *Device, record uint64) {
	w.touch(other, record)
	other.Merged = true
	r.drop(w, other)
	if other.gone {
		return
	}
	for i := range other.aliases {
		a := &other.aliases[i]
		r.addAlias(d, &identity{name: a.name(), uuid: a.uuid(), number: d.number, key: a.key})
		other.bytes -= len(a.text)
	}
	r.hold(d, other.bytes)
	d.tables = slices.Concat(other.tables, d.tables)
	d.pieces = slices.Concat(other.pieces, d.pieces)
	other.tables, other.pieces = nil, nil
	d.removedBefore = true
	d.guarded.include(other.guarded)
	d.forgotten = d.forgotten || other.forgotten
}

func (r *registry) drop(w *Workspace, d *Device) {
	r.listOf(d).remove(d)
	if d.Present {
		r.vacate(d)
	}
	for i := range d.aliases {
		r.unindex(d, d.aliases[i].key)
	}
	r.bytes -= d.bytes
	r.historyOverhead -= d.historyOverhead
	w.discard(d)
}

func (r *registry) unindex(d *Device, key uint64) {
	if r.byAlias.get(key) == d {
		r.byAlias.delete(key)
	}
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
