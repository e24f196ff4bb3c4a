package devices

import (
	"math"
	"sync"

	"github.com/imaflow/imaflow/verify/internal/attest"
	"github.com/imaflow/imaflow/verify/internal/device"
)

// maxListed bounds the devices of a listing in bytes, since any change writes all of them again.
const maxListed = 256 << 10

// A Listing stands for the present devices of a stream, while quotes have attested all of them or none.
type Listing struct {
	Stream uint64
	// Edition changes whenever the devices do. It is zero if only their rows can describe them.
	Edition  uint32
	Attested bool
}

// ListingOf returns the zero Listing for a stream that is nil.
func ListingOf(s *attest.Stream) Listing {
	if s == nil || s.Branched() {
		return Listing{}
	}
	st := stateOf(s)
	if st == nil || st.overflowed || st.lastChange >= math.MaxInt32 {
		return Listing{}
	}
	l, size := Listing{Stream: s.ID(), Edition: uint32(st.lastChange+1) << 1, Attested: s.Replay.Attested() > 0}, 0
	for _, t := range st.trackers {
		if size += t.listedSize(); size > maxListed || l.Attested && s.Replay.AttestedTo(t.pcr) < st.lastChange {
			return Listing{}
		}
	}
	if l.Attested {
		l.Edition++
	}
	return l
}

// listedOverhead is about what a device's row takes besides its text.
const listedOverhead = 256

// A lister is the Output of one listing.
type lister struct {
	workspace device.Workspace
	rows      rowWriter
	each      func(*DeviceState)
}

func (l *lister) Event(*Event)          {}
func (l *lister) Device(d *DeviceState) { l.each(d) }

var listers = sync.Pool{New: func() any { return new(lister) }}

// List gives each present device, without its Origin. It gives none, and reports false, for a stream
// that no engine has visited since it was restored.
func List(s *attest.Stream, each func(*DeviceState)) bool {
	st := stateOf(s)
	if st == nil || !st.visited {
		return false
	}
	l, _ := listers.Get().(*lister)
	l.workspace.Limits, l.workspace.DuplicatesLogged = streamLimits, st.duplicatesLogged
	l.rows.workspace, l.rows.out, l.each = &l.workspace, l, each
	for _, t := range st.unpacked() {
		for d := range t.Present() {
			l.rows.report(&attest.Origin{}, t, d, 0)
		}
	}
	l.each = nil
	listers.Put(l)
	return true
}
