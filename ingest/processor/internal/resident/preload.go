package resident

import (
	"context"
	"errors"

	"github.com/imaflow/imaflow/ingest/processor/internal/health"
	"github.com/imaflow/imaflow/sink"
)

// A renewalStore goes with a sink.RenewalBuffer.
type renewalStore interface {
	Load(ctx context.Context, hosts []string, found sink.Found) error
	Preload(ctx context.Context, partitions []int32, limit int, found sink.Found) error
}

var errFull = errors.New("the cache is full")

// Preload fills an empty cache with the hosts of some partitions, as far as they fit. One look-up of a
// host costs the store as much as hundreds read in this way. A host that it misses is looked up when needed.
func (l *Loader) Preload(ctx context.Context, partitions []int32) {
	store, ok := l.Store.(renewalStore)
	if !ok {
		return
	}
	c := l.Cache
	defer c.report()
	limited, cancel := context.WithTimeout(ctx, health.StoreTimeout)
	defer cancel()
	err := store.Preload(limited, partitions, c.maxCount, func(id string, checkpoint []byte, memo sink.CheckpointMemo) error {
		if host := c.Peek(id); host != nil {
			host.Saved = memo
			host.Saved.Restored(host.State)
			return nil
		}
		// A checkpoint that cannot be read is reported if its host is ever needed.
		if state, err := restoreHost(id, checkpoint); err == nil {
			if c.bytes+int64(state.Size())+overhead > c.maxBytes {
				return errFull
			}
			c.replace(c.add(id, state), state, memo)
		}
		return nil
	})
	if err != nil && !errors.Is(err, errFull) && ctx.Err() == nil {
		l.Log.Warn("cannot load all hosts at once, so each is loaded when it sends", "error", err)
	}
}

func (l *Loader) lookUp(ctx context.Context, ids []string, found sink.Found) error {
	if store, ok := l.Store.(renewalStore); ok {
		return store.Load(ctx, ids, found)
	}
	return l.Store.Checkpoints(ctx, ids, func(id string, checkpoint []byte) error { return found(id, checkpoint, sink.CheckpointMemo{}) })
}
