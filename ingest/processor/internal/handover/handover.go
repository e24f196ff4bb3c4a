// Package handover keeps a host's messages in order when it moves between partitions.
//
// A host moves when partitions are added, or when its producers disagree on the partitioner. Its
// older messages may then be unread on another partition, of this or another processor. So a message
// that may have such predecessors is held until the group has stored what is older on all other
// partitions, and the host's checkpoint is then loaded again. Only that host waits: the partition
// goes on, but its commit stays before the message.
//
// Most holds are precautions, as for every reboot. Each worker notes the hosts that stray onto its partitions.
// If the others have looked at their older messages and none has noted the host, it goes on as it is in memory.
package handover

import (
	"time"

	"github.com/imaflow/imaflow/ingest/internal/progress"
	"github.com/imaflow/imaflow/verify"
)

const (
	precautionTime = 30 * time.Second
	// tieTime is how long to wait for messages of the very same time, which may be waiting in turn.
	tieTime = 3 * time.Second
)

// Patience is how long a batch may wait for the other partitions. Its Limit is zero if it need not.
type Patience struct {
	Limit time.Duration
	// precaution means that nothing shows a message to be missing, so giving up is no news.
	precaution bool
	// shared means that the host is known to be on other partitions too, so even a message that
	// continues its log must follow what those hold.
	shared bool
}

// PatienceFor returns the patience that a batch calls for. warned means that another worker has had an older message of the host's.
func PatienceFor(batch *verify.Batch, warned bool, timeout time.Duration) Patience {
	status, usable := batch.Host.Status(), batch.Unusable == nil
	known := !status.LastSeen.IsZero()
	switch {
	case warned, known && status.Position.Partition != batch.Position.Partition, batch.Host.Unsettled():
		return Patience{Limit: timeout, shared: true}
	case usable && batch.Host.OpensGap(batch.BootID, batch.FirstRecord):
		return Patience{Limit: timeout}
	case known && usable && (batch.FirstRecord == 1 || status.Status == verify.Broken || repeats(status, batch)):
		// It would show no gap if the host had moved away meanwhile. That is rare, and reboots are not.
		return Patience{Limit: min(timeout, precautionTime), precaution: true}
	default:
		return Patience{}
	}
}

// repeats reports whether a message goes back in the host's attested boot, or is of an earlier one.
func repeats(status verify.HostStatus, batch *verify.Batch) bool {
	if batch.BootID == status.BootID {
		return batch.FirstRecord <= status.Records
	}
	return batch.BootID != status.PendingBootID
}

// continues reports whether nothing of the host's can come before a message. A broken log, which
// silence may hide, can have been sent again in between.
func continues(status verify.HostStatus, bootID string, firstRecord uint64) bool {
	return bootID == status.BootID && firstRecord == status.Records+1 && status.Status != verify.Broken && status.Status != verify.Silent
}

// Review judges one partition's holds against one survey.
type Review struct {
	now, taken time.Time
	others     progress.Horizon
}

func (r *Review) givesUp(h *hold) bool {
	return h.size > MaxHostBytes || r.now.Sub(h.records[0].since) > h.patience.Limit
}

// othersRead reports whether every older message on the other partitions is stored or held.
func (r *Review) othersRead(record *heldRecord) bool {
	return r.taken.After(record.since) && r.after(r.others.Read, record)
}

// othersSeen reports whether every older message on the other partitions has been looked at.
func (r *Review) othersSeen(record *heldRecord) bool {
	return r.taken.After(record.since) && r.after(r.others.Seen, record)
}

// othersStored reports whether none of those that are held can be the host's.
func (r *Review) othersStored(host string, record *heldRecord) bool {
	return r.after(r.others.Held.Oldest(host), record)
}

func (r *Review) after(time int64, record *heldRecord) bool {
	return time > record.Time || time == record.Time && r.now.Sub(record.since) > tieTime
}
