package processor

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"

	"github.com/imaflow/imaflow/verify"
)

const (
	// One load restores up to hostsPerQuery hosts, and loadBytes beside the first.
	hostsPerQuery = 4096
	loadBytes     = 16 << 20
	// A pass may take the hosts this far past their limit. Small messages can wake or build large hosts.
	passSlack = 16 << 20
)

// visit calls use for each host, once it has the stored state or a newer one.
func (w *worker) visit(ctx context.Context, hosts []*resident, use func(*resident)) error {
	for _, host := range hosts {
		host.stale = true
	}
	for i, host := range hosts {
		if host.stale {
			if err := w.load(ctx, slices.Values(hosts[i:])); err != nil {
				return err
			}
		}
		use(host)
		if err := w.makeRoom(ctx); err != nil {
			return err
		}
	}
	return nil
}

// makeRoom keeps the output and the hosts within bounds in the middle of a pass. It commits nothing.
func (w *worker) makeRoom(ctx context.Context) error {
	if w.hosts.bytes <= max(w.hosts.maxBytes, w.hosts.unshed)+passSlack {
		return w.flushIfFull(ctx)
	}
	w.verifyRound()
	// The second seal waits until what the first handed over is stored.
	for seals := 0; !w.hosts.shed(w.stored) && seals < 2; seals++ {
		if err := w.seal(ctx); err != nil {
			return err
		}
	}
	return nil
}

// load refreshes the first of the stale hosts, and as many of the rest as one load may.
func (w *worker) load(ctx context.Context, upcoming iter.Seq[*resident]) error {
	var ids []string
	var expected int64
	for host := range upcoming {
		if !host.stale {
			continue
		}
		if len(ids) == hostsPerQuery || len(ids) > 0 && expected+host.storedSize > loadBytes {
			break
		}
		ids, expected, host.stale = append(ids, host.id), expected+host.storedSize, false
	}
	before := w.hosts.bytes
	return w.loading.retry(ctx, storeTimeout, func(ctx context.Context) error {
		var refused error
		err := w.Store.Checkpoints(ctx, ids, func(id string, checkpoint []byte) error {
			host := w.hosts.byID[id]
			if id != ids[0] && w.hosts.bytes-before > loadBytes {
				host.stale, host.storedSize = true, int64(len(checkpoint))
				return nil
			}
			refused = w.restore(host, checkpoint)
			return refused
		})
		if refused != nil {
			return final{refused}
		}
		return err
	})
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
