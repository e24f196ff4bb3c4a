package verify

import (
	"fmt"
	"time"

	"github.com/imaflow/imaflow/verify/internal/appraise/devices"
	"github.com/imaflow/imaflow/verify/internal/attest"
)

// Host is all that is remembered of one host. One goroutine uses it at a time.
type Host struct{ core attest.Host }

// NewHost returns a host that has sent nothing yet.
func NewHost(id string) *Host { return &Host{attest.NewHost(id)} }

// ErrNewerCheckpoint means that a later release wrote the checkpoint. It must be left as it is.
var ErrNewerCheckpoint = attest.ErrNewerCheckpoint

// RestoreHost returns the host that a checkpoint holds. It keeps no reference to the bytes.
func RestoreHost(id string, checkpoint []byte) (*Host, error) {
	h := NewHost(id)
	if err := h.core.Restore(checkpoint, &checkpointFormat); err != nil {
		return nil, fmt.Errorf("host %q: %w", id, err)
	}
	return h, nil
}

// AppendCheckpoint appends the host's whole state to dst.
func (h *Host) AppendCheckpoint(dst []byte) []byte { return h.core.AppendCheckpoint(dst) }

// ID returns the host's id.
func (h *Host) ID() string { return h.core.ID() }

// Applied reports whether the host's state includes the message at that place. The time tells
// a topic that was read again from one that was made again.
func (h *Host) Applied(p Position, t time.Time) bool { return h.core.Applied(attest.Position(p), t) }

// OpensGap reports whether a batch starting at that record would break a log that is whole so far.
func (h *Host) OpensGap(bootID string, firstRecord uint64) bool {
	return h.core.OpensGap(bootID, firstRecord)
}

// Size returns about the bytes of memory that the host takes.
func (h *Host) Size() int { return h.core.Size() }

// Compact gives back memory that the host needs only while its log is being applied. It changes no
// result. It suits a large fleet, after each host's checkpoint is taken.
func (h *Host) Compact() { h.core.Compact() }

// Status returns the host's row.
func (h *Host) Status() HostStatus {
	status := h.core.Status(devices.Doubts)
	return statusOf(&status)
}
