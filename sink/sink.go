// Package sink stores an engine's verdicts in ClickHouse or as JSON Lines, publishes anomalies
// to Kafka, and answers questions about what was stored.
//
// Every write can be repeated: rows collapse by host, stream and record, anomalies by id, and of
// a host's checkpoints the highest version stands.
package sink

import (
	"context"
	"time"

	"github.com/imaflow/imaflow/verify"
)

// Store keeps verdicts and checkpoints. It is safe for concurrent use.
type Store interface {
	NewBuffer() Buffer
	// Checkpoints calls found once for each of hosts that has a checkpoint, with the newest.
	// The checkpoint is valid only during the call, which must not use the store.
	Checkpoints(ctx context.Context, hosts []string, found func(host string, checkpoint []byte) error) error
	// Overdue returns up to limit hosts of these partitions whose deadline is not after now,
	// the earliest first.
	Overdue(ctx context.Context, partitions []int32, now time.Time, limit int) ([]string, error)
	// CountHosts returns how many hosts of these partitions have each status.
	CountHosts(ctx context.Context, partitions []int32) (map[verify.Status]uint64, error)
	// BeaconSecret returns a random secret that is the same for every user of the store.
	BeaconSecret(ctx context.Context) ([]byte, error)
	Close() error
}

// Buffer collects verdicts until they are flushed. It serves one goroutine at a time and is
// meant to be reused. A flush that fails keeps what it could not write, and can be called again.
type Buffer interface {
	// Observer copies what it is given. It ignores Resend.
	verify.Observer
	// Checkpoint adds the host's status and checkpoint as they are now.
	Checkpoint(h *verify.Host)
	// Size returns about how many bytes wait to be flushed. It is zero when nothing does.
	Size() int
	// FlushRows writes events, measurements and devices, then watermarks, then anomalies.
	FlushRows(ctx context.Context) error
	// FlushCheckpoints writes the checkpoints. Call it once the rows they cover are flushed.
	FlushCheckpoints(ctx context.Context) error
	// Close drops whatever was not flushed.
	Close() error
}
