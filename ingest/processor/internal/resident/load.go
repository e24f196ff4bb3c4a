package resident

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"log/slog"

	"github.com/imaflow/imaflow/ingest/processor/internal/health"
	"github.com/imaflow/imaflow/sink"
	"github.com/imaflow/imaflow/verify"
)

const (
	// HostsPerLoad is the most hosts that one query restores.
	HostsPerLoad = 4096
	// loadBytes is what one load may restore beside its first host.
	loadBytes = 16 << 20
)

// Loader brings a cache's stale hosts up to their stored checkpoints.
type Loader struct {
	Cache *Cache
	Store sink.Store
	// Task rides out the store's outages.
	Task *health.Task
	Log  *slog.Logger
}

// Load refreshes the first of the stale hosts, and as many of the rest as one load may.
func (l *Loader) Load(ctx context.Context, upcoming iter.Seq[*Host]) error {
	var ids []string
	var expected int64
	for host := range upcoming {
		if !host.Stale {
			continue
		}
		if len(ids) == HostsPerLoad || len(ids) > 0 && expected+host.storedSize > loadBytes {
			break
		}
		ids, expected, host.Stale = append(ids, host.ID), expected+host.storedSize, false
	}
	before := l.Cache.bytes
	return l.Task.Retry(ctx, health.StoreTimeout, func(ctx context.Context) error {
		var refused error
		err := l.lookUp(ctx, ids, func(id string, checkpoint []byte, memo sink.CheckpointMemo) error {
			host := l.Cache.byID[id]
			if id != ids[0] && l.Cache.bytes-before > loadBytes {
				host.Stale, host.storedSize = true, int64(len(checkpoint))
				return nil
			}
			refused = l.restore(host, checkpoint, memo)
			return refused
		})
		if refused != nil {
			return health.Final(refused)
		}
		return err
	})
}

func (l *Loader) restore(host *Host, checkpoint []byte, memo sink.CheckpointMemo) error {
	state, err := restoreHost(host.ID, checkpoint)
	switch {
	case errors.Is(err, verify.ErrNewerCheckpoint):
		return fmt.Errorf("host %q: %w: upgrade this processor", host.ID, err)
	case err != nil:
		if host.Damaged == nil {
			l.Log.Error("a checkpoint cannot be read, so its host's messages are rejected", "host", host.ID, "error", err)
		}
		host.Damaged = fmt.Errorf("the host's checkpoint cannot be read: %w", err)
	case state.Status().Version > host.State.Status().Version:
		l.Cache.replace(host, state, memo)
	}
	return nil
}

func restoreHost(id string, checkpoint []byte) (state *verify.Host, err error) {
	defer health.Catch(&err)
	return verify.RestoreHost(id, checkpoint)
}
