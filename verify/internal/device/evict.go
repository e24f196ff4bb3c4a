package device

import "slices"

// Eviction says what a limit has cost.
type Eviction uint8

// The evictions, from the least serious.
const (
	EvictedNothing Eviction = iota
	// EvictedHistory: removed devices, or a device's earlier tables or names.
	EvictedHistory
	// EvictedPresent: a device that exists is no longer followed.
	EvictedPresent
)

// enforceLimits evicts the oldest of whatever is over its limit. It keeps the device just changed.
func (t *Tracker) enforceLimits(w *Workspace, keep *Device, record uint64) (worst Eviction) {
	limits := &w.Limits
	if keep != nil && (len(keep.tables) > limits.Tables || len(keep.aliases) > limits.Names || keep.bytes > limits.DeviceBytes) {
		t.trim(w, keep)
		worst = EvictedHistory
	}
	for t.removed.length > limits.Removed || t.bytes > limits.Bytes && t.removed.first != nil && t.removed.first != keep {
		t.evict(w, t.removed.first)
		worst = EvictedHistory
	}
	for t.present.length > limits.Present || t.bytes > limits.Bytes && t.present.length > 1 {
		// The newest go first: the oldest are the system's own volumes.
		victim := t.present.last
		if victim == keep {
			victim = victim.prev
		}
		w.touch(victim, record)
		victim.forgotten, victim.unexplained = true, true
		t.evict(w, victim)
		worst = EvictedPresent
	}
	return worst
}

func (t *Tracker) evict(w *Workspace, d *Device) {
	for i := 0; i < len(d.aliases) && !d.gone; i++ {
		t.markEvicted(w, d.aliases[i].key)
	}
	t.drop(w, d)
}

func (t *Tracker) trim(w *Workspace, d *Device) {
	d.forgotten = true
	for len(d.aliases) > w.Limits.Names {
		oldest := 0
		if d.current == 0 {
			oldest = 1
		} else {
			d.current--
		}
		t.markEvicted(w, d.aliases[oldest].key)
		t.unindex(d, d.aliases[oldest].key)
		t.hold(d, -len(d.aliases[oldest].text))
		d.aliases = slices.Delete(d.aliases, oldest, oldest+1)
	}
	// Making room for many records at once keeps the cost of each one flat.
	room := w.Limits.DeviceBytes
	if d.bytes > room {
		room -= room / 4
	}
	for at := 0; at < len(d.tables) && (len(d.tables) > w.Limits.Tables || d.bytes > room); {
		if table := d.tables[at]; table == d.Active || table == d.Inactive {
			at++
		} else {
			t.dropTable(w, d, at)
			t.dropLoosePieces(d, room)
		}
	}
	t.dropLoosePieces(d, room)
}

func (t *Tracker) dropTable(w *Workspace, d *Device, at int) {
	table := d.tables[at]
	d.unexplained = d.unexplained || table.mayBeLive()
	for _, p := range table.pieces {
		p.shared--
	}
	t.hold(d, -len(table.whole))
	d.tables = slices.Delete(d.tables, at, at+1)
	w.freeTable(table)
}

func (t *Tracker) dropLoosePieces(d *Device, room int) {
	if d.bytes <= room {
		return
	}
	d.pieces = slices.DeleteFunc(d.pieces, func(p *piece) bool {
		if d.bytes <= room || p.shared > 0 || p == d.loading {
			return false
		}
		t.hold(d, -len(p.payload))
		return true
	})
}

func (t *Tracker) filterBits(key uint64) [3]uint64 {
	mask := uint64(len(t.evicted)*8 - 1)
	return [3]uint64{key & mask, key >> 21 & mask, key >> 42 & mask}
}

func (t *Tracker) markEvicted(w *Workspace, key uint64) {
	if t.evicted == nil {
		t.evicted = make([]byte, w.Limits.FilterBytes)
	}
	for _, bit := range t.filterBits(key) {
		t.evicted[bit/8] |= 1 << (bit % 8)
	}
}

func (t *Tracker) wasEvicted(key uint64) bool {
	if len(t.evicted) == 0 {
		return false
	}
	for _, bit := range t.filterBits(key) {
		if t.evicted[bit/8]&(1<<(bit%8)) == 0 {
			return false
		}
	}
	return true
}
