// Package resident keeps a worker's hosts in memory, within limits, and loads the others from the store.
package resident

import (
	"iter"
	"maps"

	"github.com/imaflow/imaflow/ingest/internal/keydir"
	"github.com/imaflow/imaflow/ingest/processor/internal/announce"
	"github.com/imaflow/imaflow/ingest/processor/internal/metrics"
	"github.com/imaflow/imaflow/sink"
	"github.com/imaflow/imaflow/verify"
)

const (
	// overhead is about what a host takes beside its state: itself, its ids and its key.
	overhead = 768
	// A pass may take the hosts this far past their limit. Small messages can wake or build large hosts.
	passSlack = 16 << 20
)

// Host is a host in a worker's memory.
type Host struct {
	// BootID is that of its last message.
	ID, BootID string
	State      *verify.Host
	// Damaged is why the host's checkpoint cannot be read. Its messages are then rejected:
	// starting afresh would forget its pinned key and its TPM's clock.
	Damaged   error
	Enrolment keydir.Enrolment
	// Stale means that the store may have newer state, so the host must be loaded before it is used.
	Stale bool
	// ChangedIn numbers the flush that holds its last change. It stays in memory until that is stored.
	ChangedIn uint64
	// Queued is one more than the index of its last message, while a pass sorts messages by host.
	Queued int
	// Edition numbers the policy and standings that State was last given. It is zero for a new State.
	Edition uint64
	// Stored and Published are what was last written of its verdict. Owed means that a renewal is scheduled.
	Stored    sink.VerdictMemo
	Published announce.Memo
	Owed      bool
	// Saved is what the store holds of State.
	Saved sink.CheckpointMemo

	// storedSize is about what loading a stale host will take, if that is known.
	size, storedSize int64
	older, newer     *Host
}

// Size returns the memory that the host took when it was last measured.
func (h *Host) Size() int64 { return h.size }

// setState replaces the state, and forgets what was known of the old one.
func (h *Host) setState(state *verify.Host) {
	h.State, h.Edition, h.Stored, h.Published = state, 0, sink.VerdictMemo{}, announce.Memo{}
	h.Saved = sink.CheckpointMemo{}
}

func (h *Host) unlink() { h.older.newer, h.newer.older = h.newer, h.older }

// Cache holds hosts up to a limit, and evicts those least recently used. It is for one goroutine.
type Cache struct {
	byID map[string]*Host
	// ring.newer is the oldest host, and ring.older the newest.
	ring            Host
	maxCount        int
	bytes, maxBytes int64
	// unshed is what the last Shed of this pass had to leave: the hosts can be too many even without state.
	unshed int64

	metrics                      *metrics.Set
	reportedCount, reportedBytes int64
}

// NewCache returns an empty cache.
func NewCache(maxCount int, maxBytes int64, m *metrics.Set) *Cache {
	c := &Cache{byID: make(map[string]*Host), maxCount: maxCount, maxBytes: maxBytes, metrics: m}
	c.ring.older, c.ring.newer = &c.ring, &c.ring
	return c
}

// Find returns nil for a host that is not in memory.
func (c *Cache) Find(id []byte) *Host {
	host := c.byID[string(id)]
	if host != nil {
		host.unlink()
		c.link(host)
	}
	return host
}

// Peek is Find, but does not count as a use.
func (c *Cache) Peek(id string) *Host { return c.byID[id] }

// All returns the hosts in no order.
func (c *Cache) All() iter.Seq[*Host] { return maps.Values(c.byID) }

// Get adds the host, as stale, if it is not in memory.
func (c *Cache) Get(id string) *Host {
	host := c.Find([]byte(id))
	if host == nil {
		host = c.add(id, verify.NewHost(id))
		host.Stale = true
		c.Measure(host)
	}
	return host
}

func (c *Cache) add(id string, state *verify.Host) *Host {
	host := &Host{ID: id, State: state}
	c.byID[id] = host
	c.link(host)
	return host
}

// replace gives a host the state that the store has.
func (c *Cache) replace(host *Host, state *verify.Host, memo sink.CheckpointMemo) {
	host.setState(state)
	host.Damaged, host.Saved = nil, memo
	host.Saved.Restored(state)
	state.Compact()
	c.Measure(host)
}

// Len returns how many hosts are in memory.
func (c *Cache) Len() int { return len(c.byID) }

func (c *Cache) link(host *Host) {
	host.older, host.newer = c.ring.older, &c.ring
	host.older.newer, c.ring.older = host, host
}

// Measure must be called when a host's state has changed.
func (c *Cache) Measure(host *Host) {
	size := int64(host.State.Size()) + overhead
	c.bytes += size - host.size
	host.size = size
}

// Evict removes hosts whose last change is in a flush up to stored, and reports whether the rest fit.
func (c *Cache) Evict(stored uint64) bool {
	defer c.report()
	c.unshed = 0
	for len(c.byID) > c.maxCount || c.bytes > c.maxBytes {
		host := c.ring.newer
		if host.ChangedIn > stored {
			return false
		}
		host.unlink()
		delete(c.byID, host.ID)
		c.bytes -= host.size
		c.metrics.Evictions.Inc()
	}
	return true
}

// Overfull reports whether making room cannot wait for the end of the pass.
func (c *Cache) Overfull() bool { return c.bytes > max(c.maxBytes, c.unshed)+passSlack }

// Shed is Evict for the middle of a pass, when messages point at the hosts: it drops only their state.
func (c *Cache) Shed(stored uint64) bool {
	for host := c.ring.newer; host != &c.ring && c.bytes > c.maxBytes; host = host.newer {
		if host.ChangedIn <= stored && host.State.Status().Version != 0 {
			host.setState(verify.NewHost(host.ID))
			host.Stale, host.storedSize = true, host.size
			c.Measure(host)
			c.metrics.Evictions.Inc()
		}
	}
	c.unshed = c.bytes
	return c.bytes <= c.maxBytes
}

// Drop ends the cache's life.
func (c *Cache) Drop() {
	c.byID, c.bytes = nil, 0
	c.report()
}

func (c *Cache) report() {
	count := int64(len(c.byID))
	c.metrics.Residents.Add(float64(count - c.reportedCount))
	c.metrics.ResidentBytes.Add(float64(c.bytes - c.reportedBytes))
	c.reportedCount, c.reportedBytes = count, c.bytes
}
