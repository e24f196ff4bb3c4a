package processor

import (
	"github.com/imaflow/imaflow/ingest/internal/keydir"
	"github.com/imaflow/imaflow/verify"
)

const (
	// residentOverhead is about what a resident takes beside its state: itself, its ids and its key.
	residentOverhead = 768
)

// resident is a host in a worker's memory.
type resident struct {
	id, bootID string
	state      *verify.Host
	// damaged is why the host's checkpoint cannot be read. Its messages are then rejected:
	// starting afresh would forget its pinned key and its TPM's clock.
	damaged   error
	enrolment keydir.Enrolment
	// stale means that the store may have newer state, of about storedSize bytes if that is known.
	stale      bool
	storedSize int64

	// changedIn is the output that holds its last change.
	changedIn    uint64
	size         int64
	older, newer *resident
	// last is its last message so far, while messages are queued.
	last *message
}

// residents holds hosts up to a limit, and evicts those least recently used.
type residents struct {
	byID map[string]*resident
	// ring.newer is the oldest resident, and ring.older the newest.
	ring            resident
	maxCount        int
	bytes, maxBytes int64
	// unshed is what the last shed of this pass had to leave: the residents themselves can be too many.
	unshed int64

	metrics                      *metrics
	reportedCount, reportedBytes int64
}

func newResidents(maxCount int, maxBytes int64, m *metrics) *residents {
	r := &residents{byID: make(map[string]*resident), maxCount: maxCount, maxBytes: maxBytes, metrics: m}
	r.ring.older, r.ring.newer = &r.ring, &r.ring
	return r
}

func (r *residents) find(id []byte) *resident {
	host := r.byID[string(id)]
	if host != nil {
		host.unlink()
		r.link(host)
	}
	return host
}

func (r *residents) add(id string) *resident {
	host := &resident{id: id, state: verify.NewHost(id), stale: true}
	r.byID[id] = host
	r.link(host)
	r.measure(host)
	return host
}

func (r *residents) get(id string) *resident {
	if host := r.find([]byte(id)); host != nil {
		return host
	}
	return r.add(id)
}

func (r *residents) link(host *resident) {
	host.older, host.newer = r.ring.older, &r.ring
	host.older.newer, r.ring.older = host, host
}

func (h *resident) unlink() { h.older.newer, h.newer.older = h.newer, h.older }

func (r *residents) measure(host *resident) {
	size := int64(host.state.Size()) + residentOverhead
	r.bytes += size - host.size
	host.size = size
}

// evict removes hosts whose last change is in an output up to stored, and reports whether the rest fit.
func (r *residents) evict(stored uint64) bool {
	defer r.report()
	r.unshed = 0
	for len(r.byID) > r.maxCount || r.bytes > r.maxBytes {
		host := r.ring.newer
		if host.changedIn > stored {
			return false
		}
		host.unlink()
		delete(r.byID, host.id)
		r.bytes -= host.size
		r.metrics.evictions.Inc()
	}
	return true
}

// shed is evict for the middle of a pass, when messages point at the residents: it drops only their state.
func (r *residents) shed(stored uint64) bool {
	for host := r.ring.newer; host != &r.ring && r.bytes > r.maxBytes; host = host.newer {
		if host.changedIn <= stored && host.state.Status().Version != 0 {
			host.state, host.stale, host.storedSize = verify.NewHost(host.id), true, host.size
			r.measure(host)
			r.metrics.evictions.Inc()
		}
	}
	r.unshed = r.bytes
	return r.bytes <= r.maxBytes
}

func (r *residents) drop() {
	r.byID, r.bytes = nil, 0
	r.report()
}

func (r *residents) report() {
	count := int64(len(r.byID))
	r.metrics.residents.Add(float64(count - r.reportedCount))
	r.metrics.residentBytes.Add(float64(r.bytes - r.reportedBytes))
	r.reportedCount, r.reportedBytes = count, r.bytes
}
