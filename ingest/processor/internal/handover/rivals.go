package handover

import (
	"sync"
	"sync/atomic"
)

// Rivals lets a processor's workers warn each other that they are about to change a host which
// another may have in memory. That one would otherwise go on from its older state, and store it as the newest.
// The zero value has no workers.
type Rivals struct {
	mu      sync.Mutex
	workers []*Warnings
}

// Warnings are those that one worker has had. Its methods are for that worker's goroutine.
type Warnings struct {
	rivals *Rivals
	// unread and published belong to rivals.mu. The latter has the versions of hosts' verdicts.
	unread    spans
	published map[string]uint64
	hasUnread atomic.Bool
	kept      spans
}

// A span is from the first to the last time of a host's messages that other workers hold.
type span struct{ first, last int64 }

type spans map[string]span

func (s spans) add(host string, more span) {
	if old, found := s[host]; found {
		more = span{min(old.first, more.first), max(old.last, more.last)}
	}
	s[host] = more
}

// Join adds a worker.
func (r *Rivals) Join() *Warnings {
	r.mu.Lock()
	defer r.mu.Unlock()
	w := &Warnings{rivals: r, unread: spans{}, published: map[string]uint64{}, kept: spans{}}
	r.workers = append(r.workers, w)
	return w
}

// Published tells every worker that some processor has found a host not to be trusted at that version.
// It is the only word that comes from other processors' workers, and it comes after their change.
func (r *Rivals) Published(host string, version uint64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, w := range r.workers {
		w.published[host] = max(w.published[host], version)
		w.hasUnread.Store(true)
	}
}

// Give tells the other workers that this one holds a host's message of that time.
func (w *Warnings) Give(host string, time int64) {
	w.rivals.mu.Lock()
	defer w.rivals.mu.Unlock()
	for _, other := range w.rivals.workers {
		if other != w {
			other.unread.add(host, span{time, time})
			other.hasUnread.Store(true)
		}
	}
}

// Read takes the new warnings, and keeps those about the hosts that this worker has in memory.
func (w *Warnings) Read(versionOf func(host string) (version uint64, inMemory bool)) {
	if !w.hasUnread.Swap(false) {
		return
	}
	w.rivals.mu.Lock()
	defer w.rivals.mu.Unlock()
	for host, s := range w.unread {
		if _, inMemory := versionOf(host); inMemory {
			w.kept.add(host, s)
		}
	}
	for host, published := range w.published {
		if version, inMemory := versionOf(host); inMemory && version < published {
			// Whatever its time, the next message is to wait.
			w.kept.add(host, span{})
		}
	}
	clear(w.unread)
	clear(w.published)
}

// Heed reports whether a host's message of that time comes after one that another worker holds or
// has applied. The caller must then hold it, which uses the warning up.
func (w *Warnings) Heed(host string, time int64) bool {
	s, found := w.kept[host]
	if found && time > s.last {
		delete(w.kept, host)
	}
	return found && time >= s.first
}
