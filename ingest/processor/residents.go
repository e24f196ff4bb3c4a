package processor

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/imaflow/imaflow/ingest/internal/keydir"
	"github.com/imaflow/imaflow/verify"
)

const (
	hostsPerQuery = 4096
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
	host := &resident{id: id, state: verify.NewHost(id)}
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

// load gives each host its stored state, unless the one in memory is as new.
func (w *worker) load(ctx context.Context, hosts []*resident) error {
	for group := range slices.Chunk(hosts, hostsPerQuery) {
		ids := make([]string, len(group))
		for i, host := range group {
			ids[i] = host.id
		}
		err := w.loading.retry(ctx, storeTimeout, func(ctx context.Context) error {
			var refused error
			err := w.Store.Checkpoints(ctx, ids, func(id string, checkpoint []byte) error {
				refused = w.restore(w.hosts.byID[id], checkpoint)
				return refused
			})
			if refused != nil {
				return final{refused}
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (w *worker) restore(host *resident, checkpoint []byte) error {
	state, err := restoreHost(host.id, checkpoint)
	switch {
	case errors.Is(err, verify.ErrNewerCheckpoint):
		return fmt.Errorf("host %q: %w: upgrade this processor", host.id, err)
	case err != nil:
		if host.damaged == nil {
			w.sampled.Error("a checkpoint cannot be read, so its host's messages are rejected", "host", host.id, "error", err)
		}
		host.damaged = fmt.Errorf("the host's checkpoint cannot be read: %w", err)
	case state.Status().Version > host.state.Status().Version:
		host.state, host.damaged = state, nil
		w.hosts.measure(host)
	}
	return nil
}

func restoreHost(id string, checkpoint []byte) (state *verify.Host, err error) {
	defer catch(&err)
	return verify.RestoreHost(id, checkpoint)
}
