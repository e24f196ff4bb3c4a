package devices

import (
	"github.com/imaflow/imaflow/verify/internal/attest"
	"github.com/imaflow/imaflow/verify/internal/device"
	"github.com/imaflow/imaflow/verify/internal/pcr"
)

const (
	// maxTrackers is how many PCRs of one boot may hold dm events that are followed.
	maxTrackers = 4
	// minTrackerBytes is left to each of them when the host's other boots and PCRs have taken the rest.
	minTrackerBytes = 1 << 20
)

// A stream's state is written with every checkpoint, so it remembers fewer removed devices than a whole log's.
var (
	streamLimits = device.Limits{
		Present: 16384, Removed: 128, Tables: 64, Names: 32,
		DeviceBytes: 4 << 20, Bytes: 16 << 20, FilterBytes: 2 << 10,
	}
	wholeLogLimits = device.Limits{
		Present: 16384, Removed: 1024, Tables: 256, Names: 64,
		DeviceBytes: 16 << 20, Bytes: 64 << 20, FilterBytes: 1 << 20,
	}
)

// room returns the logged bytes that one of the host's trackers may hold. PCR 10 of the attested
// boot has the limit to itself. All others share it once more, since anyone can claim boots and PCRs.
func room(h *attest.Host, wanted *tracker) int {
	room := streamLimits.Bytes
	for _, s := range h.Streams() {
		st := stateOf(s)
		if st == nil {
			continue
		}
		for _, t := range st.trackers {
			switch attested := s == h.Proven() && t.pcr == pcr.IMA; {
			case attested && t == wanted:
				return streamLimits.Bytes
			case !attested && t != wanted:
				room -= t.Size()
			}
		}
	}
	return max(room, minTrackerBytes)
}
