package sink

import (
	"context"
	"time"

	"github.com/imaflow/imaflow/sink/internal/rows"
	"github.com/imaflow/imaflow/verify"
)

const (
	// maxKeptScratch is well above an ordinary checkpoint. One large host must not cost its size for ever.
	maxKeptScratch = 1 << 20
	// maxEagerBase is the largest checkpoint that is made a base before a quote has shown that it lasts.
	maxEagerBase = 16 << 10
	// quietQuotes without a record earn a host a base whose replays its renewals can leave out.
	quietQuotes = 8
)

// RenewalBuffer is a Buffer that writes of a host only what has changed.
//
// A checkpoint that has changed is written whole, and may be kept as a base too. Later ones are
// written as renewals of that base.
type RenewalBuffer interface {
	// Save is Checkpoint for a host with this verdict. It leaves out what the memos show to have been
	// written, and updates them. They must not outlive a buffer whose rows, checkpoints or bases were not flushed.
	Save(h *verify.Host, v *verify.Verdict, verdict *VerdictMemo, checkpoint *CheckpointMemo)
	// HasBases reports whether FlushBases has work.
	HasBases() bool
	// FlushBases replaces bases that earlier renewals need. So call it only after FlushCheckpoints, and
	// after making sure that no other worker had yet taken the hosts over: any that does then loads
	// these checkpoints or newer ones, and needs no earlier base.
	FlushBases(ctx context.Context) error
}

// A CheckpointMemo remembers what the store holds of one host. Its zero value knows nothing.
type CheckpointMemo struct {
	// base is in the store, and last stands for the checkpoint last written.
	base, last verify.Base
	// unused means that no renewal has been written against the base.
	unused bool
	// quiet counts the renewals in a row whose replays were the same, but not the base's.
	quiet uint8
	// listing is the one in the store. If listedOnLoad, it is the restored host's.
	listing      verify.Listing
	listedOnLoad bool
}

// Restored must be called with the host that was restored from the checkpoint that came with the memo.
func (m *CheckpointMemo) Restored(h *verify.Host) {
	if m.listedOnLoad {
		m.listing = h.Listing()
	}
}

// choose notes a checkpoint. It says whether that is to be written as a renewal of m.base as it was
// before the call, and whether it becomes the base.
func (m *CheckpointMemo) choose(now verify.Base, size int) (renew, rebase bool) {
	renew = m.base.Serves(now)
	if m.quiet++; !renew || now == m.base || now != m.last {
		m.quiet = 0
	}
	if renew {
		rebase, m.unused = m.quiet == quietQuotes, false
	} else {
		// A host that changes with every message would only have each checkpoint written twice.
		rebase = m.last.Serves(now) || !m.unused && size <= maxEagerBase
	}
	if m.last = now; rebase {
		m.base, m.unused = now, true
	}
	return renew, rebase
}

var _ RenewalBuffer = (*columnBuffer)(nil)

func (b *columnBuffer) Checkpoint(h *verify.Host) {
	verdict := h.Verdict()
	// A memo like this never asks for a base.
	b.Save(h, &verdict, new(VerdictMemo), &CheckpointMemo{unused: true})
}

func (b *columnBuffer) Save(h *verify.Host, v *verify.Verdict, verdict *VerdictMemo, memo *CheckpointMemo) {
	status := h.Status()
	ties := rows.Ties{ValidUntil: v.ValidUntil, VerdictDigest: b.addVerdict(v, status.Version, verdict, time.Now())}
	var owed bool
	ties.Edition, owed = b.addListing(h, &status, memo)
	b.checkpoint = h.AppendCheckpoint(b.checkpoint[:0])
	stored := b.checkpoint
	// Whoever loads a base takes it that the devices have been listed.
	if !owed && b.access.CanRead(b.bases.Table) && b.access.CanWrite(b.bases.Table) {
		stored = b.shorten(&status, memo)
	}
	b.hosts.AppendTied(&status, ties, stored)
	if cap(b.checkpoint) > maxKeptScratch {
		b.checkpoint = nil
	}
}

// shorten returns what the host's row is to hold of b.checkpoint.
func (b *columnBuffer) shorten(status *verify.HostStatus, memo *CheckpointMemo) []byte {
	base, now := memo.base, verify.BaseOf(b.checkpoint)
	renew, rebase := memo.choose(now, len(b.checkpoint))
	if rebase {
		b.bases.Append(status, b.checkpoint)
	}
	if !renew {
		return b.checkpoint
	}
	whole := len(b.checkpoint)
	b.checkpoint = base.AppendRenewal(b.checkpoint, b.checkpoint, now)
	return b.checkpoint[whole:]
}

// addListing returns the edition for the host's row, and whether that has yet to be written.
func (b *columnBuffer) addListing(h *verify.Host, status *verify.HostStatus, memo *CheckpointMemo) (edition uint32, owed bool) {
	listing := h.Listing()
	if listing.Edition == 0 || !b.access.CanWrite(b.present.Table) {
		return 0, false
	}
	if listing != memo.listing && b.present.Append(status, listing, h) {
		memo.listing = listing
	}
	return listing.Edition, listing != memo.listing
}

func (b *columnBuffer) HasBases() bool { return b.bases.Rows() > 0 }

func (b *columnBuffer) FlushBases(ctx context.Context) error { return b.insert(ctx, &b.bases.Block) }
