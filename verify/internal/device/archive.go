package device

import (
	"bytes"
	"encoding/binary"
	"iter"

	"github.com/imaflow/imaflow/verify/internal/wire"
)

// An archive holds, already encoded, the removed devices that had one name, one table and one
// life. On a host that churns they are nearly all, and hardly any returns. As objects they would
// miss the cache at every eviction and checkpoint, and burden the garbage collector.
type archive struct {
	// entries is a ring once it is full, with its oldest at next.
	entries []archived
	next    int
	// tags and subtags hold two bytes of each entry's key, for a search that seldom reads an entry.
	tags, subtags []byte
}

// An archived device has no data once it has returned.
type archived struct {
	key, number uint64
	table       [32]byte
	data        []byte
}

const (
	// maxArchived keeps the entries about equal, so that one's buffer serves the next.
	maxArchived = 1024
	// archivedSize is what a verity device takes, the largest of the usual ones.
	archivedSize = 768
	// archivedOverhead is about what one takes besides its payload.
	archivedOverhead = 128
)

func tagOf(key uint64) byte    { return byte(key >> 56) }
func subtagOf(key uint64) byte { return byte(key >> 48) }

func (a *archive) add(entry archived) {
	a.entries, a.tags, a.subtags = append(a.entries, entry), append(a.tags, tagOf(entry.key)), append(a.subtags, subtagOf(entry.key))
}

// all yields the entries, the oldest first.
func (a *archive) all() iter.Seq[*archived] {
	return func(yield func(*archived) bool) {
		for _, part := range [...][]archived{a.entries[a.next:], a.entries[:a.next]} {
			for i := range part {
				if !yield(&part[i]) {
					return
				}
			}
		}
	}
}

// open returns a copy of the device, or nil if there is none.
func (e *archived) open() *Device {
	if len(e.data) == 0 {
		return nil
	}
	r := wire.NewReader(e.data)
	if d := decodeDevice(r); r.Finish() == nil && !d.Present {
		return d
	}
	return nil
}

// shelve moves a device that has just been removed for the first time to the archive, if it fits.
func (r *registry) shelve(w *Workspace, d *Device) Eviction {
	if len(d.aliases) != 1 || len(d.tables) != 1 || len(d.pieces) > 0 || d.bytes > maxArchived {
		return EvictedNothing
	}
	r.drop(w, d)
	return r.archive.store(w, d, &r.evicted)
}

// prefetch readies what store will write to next, for a device of about that size.
func (a *archive) prefetch(size int, forgotten filter) {
	if a.next < len(a.entries) {
		entry := &a.entries[a.next]
		prefetch(entry.data[:min(size, cap(entry.data))])
		forgotten.prefetch(entry.key, filterBits)
	}
}

// store adds a device. If that takes the place of another, it adds the other's key to forgotten.
func (a *archive) store(w *Workspace, d *Device, forgotten *filter) (evicted Eviction) {
	at := a.next
	if len(a.entries) < w.Limits.Removed {
		at = len(a.entries)
		a.add(archived{data: make([]byte, 0, archivedSize)})
	} else {
		a.next = (at + 1) % len(a.entries)
	}
	entry := &a.entries[at]
	if len(entry.data) > 0 {
		forgotten.add(w.Limits.FilterBytes, entry.key)
		evicted = EvictedHistory
	}
	// The entry is not in the cache, where one wide copy costs less than many small writes.
	w.encoded.Data = w.encoded.Data[:0]
	d.encode(&w.encoded)
	entry.key, entry.number, entry.table, entry.data = d.aliases[0].key, d.number, d.tables[0].Hash, append(entry.data[:0], w.encoded.Data...)
	a.tags[at], a.subtags[at] = tagOf(entry.key), subtagOf(entry.key)
	return evicted
}

// recall brings back the archived device of that identity, and returns it or nil.
func (r *registry) recall(id *identity) *Device {
	a := &r.archive
	for at := 0; ; at++ {
		skipped := bytes.IndexByte(a.tags[at:], tagOf(id.key))
		if skipped < 0 {
			return nil
		}
		at += skipped
		if entry := &a.entries[at]; a.subtags[at] == subtagOf(id.key) && entry.key == id.key {
			if d := entry.open(); d != nil && d.findAlias(id) >= 0 {
				entry.data = entry.data[:0]
				r.adopt(d)
				return d
			}
		}
	}
}

// recallAll empties the archive.
func (r *registry) recallAll() {
	for entry := range r.archive.all() {
		if d := entry.open(); d != nil {
			r.adopt(d)
		}
	}
	r.archive = archive{}
}

func (a *archive) encode(w *wire.Writer) {
	w.Count(len(a.entries))
	for entry := range a.all() {
		w.Data = binary.LittleEndian.AppendUint64(w.Data, entry.key)
		w.Uint(entry.number)
		w.Fixed(entry.table[:])
		w.Bytes(entry.data)
	}
}

func (a *archive) decode(r *wire.Reader) {
	for left := r.Items(); left > 0 && r.Good(); left-- {
		var key [8]byte
		copy(key[:], r.Fixed(len(key)))
		entry := archived{key: binary.LittleEndian.Uint64(key[:]), number: r.Uint()}
		copy(entry.table[:], r.Fixed(len(entry.table)))
		entry.data = bytes.Clone(r.Bytes())
		a.add(entry)
	}
}
