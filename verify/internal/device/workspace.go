package device

import "github.com/imaflow/imaflow/verify/internal/wire"

// Limits bound what one Tracker holds.
type Limits struct {
	// Present and Removed count devices, Tables and Names the history of each. The archive holds
	// as many removed devices again.
	Present, Removed, Tables, Names int
	// DeviceBytes and Bytes bound the payloads held for a device and for all.
	DeviceBytes, Bytes int
	// FilterBytes is the size of the filter that remembers evicted devices. A power of two.
	FilterBytes int
}

// Listener hears of changes to devices.
type Listener interface {
	// Changing is called before a record changes a device that exists.
	Changing(d *Device, record uint64)
}

// Workspace is the memory and settings that the trackers of one goroutine share.
type Workspace struct {
	Limits           Limits
	DuplicatesLogged bool
	Listener         Listener
	Parser           Parser

	changed []*Device
	// touched are those that the event being applied has changed.
	touched []*Device
	// dropped devices are recycled only once their last change has been reported.
	dropped     []*Device
	freeDevices []*Device
	freeTables  []*Table
	joiner      joiner
	encoded     wire.Writer

	identities, forgottenNames []Identity
	forgotten                  []ForgottenNames
}

// maxFree bounds each pool, and maxPooledPayload each buffer in it.
const (
	maxFree          = 4096
	maxPooledPayload = 1024
)

// Changed returns the devices changed since the last Reset.
func (w *Workspace) Changed() []*Device { return w.changed }

// Reset forgets the changes and recycles the devices that were dropped.
func (w *Workspace) Reset() {
	for _, d := range w.changed {
		d.changed = false
	}
	for _, d := range w.dropped {
		for _, t := range d.tables {
			w.freeTable(t)
		}
		if len(w.freeDevices) < maxFree {
			clear(d.tables)
			*d = Device{aliases: d.aliases[:0], slots: slots{tables: d.tables[:0]}}
			w.freeDevices = append(w.freeDevices, d)
		}
	}
	clear(w.changed)
	clear(w.dropped)
	clear(w.touched)
	w.touched = w.touched[:0]
	w.changed, w.dropped = w.changed[:0], w.dropped[:0]
}

func (w *Workspace) touch(d *Device, record uint64) {
	if d.Record != 0 && d.Record != record {
		w.Listener.Changing(d, record)
	}
	d.Record, w.touched = record, append(w.touched, d)
	if !d.changed {
		d.changed = true
		w.changed = append(w.changed, d)
	}
}

// discard has a device recycled once its last change has been reported.
func (w *Workspace) discard(d *Device) { d.dropped, w.dropped = true, append(w.dropped, d) }

func (w *Workspace) freeTable(t *Table) {
	if len(w.freeTables) < maxFree && cap(t.whole) <= maxPooledPayload {
		*t = Table{whole: t.whole[:0]}
		w.freeTables = append(w.freeTables, t)
	}
}

func take[T Device | Table](pool *[]*T) *T {
	last := len(*pool) - 1
	if last < 0 {
		return new(T)
	}
	item := (*pool)[last]
	(*pool)[last], *pool = nil, (*pool)[:last]
	return item
}
