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
func (r *registry) enforceLimits(w *Workspace, keep *Device, record uint64) (worst Eviction) {
	limits := &w.Limits
	if keep != nil && (len(keep.tables) > limits.Tables || len(keep.aliases) > limits.Names || max(keep.bytes, keep.historyOverhead) > limits.DeviceBytes) {
		r.trim(w, keep)
		worst = EvictedHistory
	}
	for r.removed.length > limits.Removed || r.over(limits) && r.removed.first != nil && r.removed.first != keep {
		r.evict(w, r.removed.first)
		worst = EvictedHistory
	}
	for r.present.length > limits.Present || r.over(limits) && r.present.length > 1 {
		// The newest go first: the oldest are the system's own volumes.
		victim := r.present.last
		if victim == keep {
			victim = victim.prev
		}
		w.touch(victim, record)
		victim.loseTrack()
		r.evict(w, victim)
		worst = EvictedPresent
	}
	return worst
}

func (r *registry) over(limits *Limits) bool { return max(r.bytes, r.overhead()) > limits.Bytes }

func (r *registry) evict(w *Workspace, d *Device) {
	w.forgetNames(d)
	for i := 0; i < len(d.aliases) && !d.gone; i++ {
		r.evicted.add(w.Limits.FilterBytes, d.aliases[i].key)
	}
	r.drop(w, d)
}

func (r *registry) trim(w *Workspace, d *Device) {
	if len(d.aliases) > w.Limits.Names {
		w.forgetNames(d)
	}
	d.forgotten = true
	for len(d.aliases) > w.Limits.Names {
		oldest := 0
		if d.current == 0 {
			oldest = 1
		} else {
			d.current--
		}
		r.evicted.add(w.Limits.FilterBytes, d.aliases[oldest].key)
		r.unindex(d, d.aliases[oldest].key)
		r.hold(d, -len(d.aliases[oldest].text))
		d.aliases = slices.Delete(d.aliases, oldest, oldest+1)
	}
	// Making room for many records at once keeps the cost of each one flat.
	room := w.Limits.DeviceBytes
	if max(d.bytes, d.historyOverhead) > room {
		room -= room / 4
	}
	for at := 0; at < len(d.tables) && (len(d.tables) > w.Limits.Tables || max(d.bytes, d.historyOverhead) > room); {
		if table := d.tables[at]; table == d.Active || table == d.Inactive {
			at++
		} else {
			r.dropTable(w, d, at)
			r.dropLoosePieces(d, room)
			r.recount(d)
		}
	}
	r.dropLoosePieces(d, room)
	r.recount(d)
}

func (r *registry) dropTable(w *Workspace, d *Device, at int) {
	table := d.tables[at]
	d.unexplained = d.unexplained || table.mayBeLive()
	for _, p := range table.pieces {
		p.shared--
	}
	r.hold(d, -len(table.whole))
	d.tables = slices.Delete(d.tables, at, at+1)
	w.freeTable(table)
}

func (r *registry) dropLoosePieces(d *Device, room int) {
	if d.bytes <= room {
		return
	}
	d.pieces = slices.DeleteFunc(d.pieces, func(p *piece) bool {
		if d.bytes <= room || p.shared > 0 || p == d.loading {
			return false
		}
		r.hold(d, -len(p.payload))
		return true
	})
}
