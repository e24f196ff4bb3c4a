package verify

import (
	"github.com/imaflow/imaflow/decode/live"
	"github.com/imaflow/imaflow/decode/textfile"
	"github.com/imaflow/imaflow/verify/internal/appraise/livestatus"
)

// LiveObserver is an Observer that also takes hosts' reports of live status.
type LiveObserver interface {
	LiveStatus(*LiveStatus)
}

// LiveStatus is a report compared with the log. The host's key has signed it, but nothing has
// measured it, so it is not attested.
type LiveStatus struct {
	Origin
	Devices []LiveDevice
}

// LiveDevice is what a report says of one device, and how that stands to the log.
type LiveDevice = livestatus.Device

// ParseLive reads a saved report of live status, or the output of `dmsetup measure`.
func ParseLive(data []byte) (*live.Report, error) { return live.Parse([]byte(textfile.Decode(data))) }
