package verify

import (
	"time"

	"github.com/imaflow/imaflow/verify/internal/device"
	"github.com/imaflow/imaflow/verify/internal/pcr"
)

const (
	// quoteWindow is how many records before its batch a quote may end. A host with no key
	// keeps only enough for the moment when one is enrolled.
	quoteWindow        = 8192
	unkeyedQuoteWindow = 256

	// maxStreams lets an attested boot outlive any number of merely claimed ones.
	maxStreams = 4
	// maxPastBoots is how many earlier boots are recognised when their messages come again.
	maxPastBoots = 32
	// maxPositions is how many partitions' offsets a host remembers.
	maxPositions = 8
	// maxTrackers is how many PCRs of one boot may hold dm events that are followed.
	maxTrackers = 4
	// minTrackerBytes is left to each of them when the host's other boots and PCRs have taken the rest.
	minTrackerBytes = 1 << 20

	// anomalyBudget is how many anomalies of one kind and severity a host may raise in a budgetPeriod.
	anomalyBudget = 1000
	budgetPeriod  = time.Hour

	// The whole-host rules read every device. So that a flood of small messages cannot keep a
	// worker at that, a host whose devices take over largeHost bytes is judged only at its first
	// quote of a period.
	largeHost              = 2 << 20
	largeHostPeriod millis = 10_000

	// A broken stream is asked for again after resendInterval. A boot that keeps breaking
	// waits twice as long each time after its first few generations.
	resendInterval    = 30 * time.Second
	promptGenerations = 3
	maxResendDoubling = 7

	defaultMaxBeaconAge = 5 * time.Minute
	// beaconSkew is how far a processor's clock may run ahead of the broker's.
	beaconSkew = time.Minute

	// A wave is hashed and applied while it is in the cache. That is worth more than filling
	// all sixteen lanes with PCR chains, so a wave of large batches stops at eight hosts.
	waveBytes   = 512 << 10
	waveBatches = 256
	waveStep    = 8
)

// A stream's state is written with every checkpoint, so it remembers fewer removed devices than a file's.
var (
	streamLimits = device.Limits{
		Present: 16384, Removed: 128, Tables: 64, Names: 32,
		DeviceBytes: 4 << 20, Bytes: 16 << 20, FilterBytes: 2 << 10,
	}
	fileLimits = device.Limits{
		Present: 16384, Removed: 1024, Tables: 256, Names: 64,
		DeviceBytes: 16 << 20, Bytes: 64 << 20, FilterBytes: 1 << 20,
	}
)

// room returns the logged bytes that one of the host's trackers may hold. PCR 10 of the attested
// boot has the limit to itself. All others share it once more, since anyone can claim boots and PCRs.
func (h *Host) room(wanted *tracker) int {
	room := streamLimits.Bytes
	for _, s := range h.streams {
		for _, t := range s.trackers {
			switch attested := s == h.proven && t.pcr == pcr.IMA; {
			case attested && t == wanted:
				return streamLimits.Bytes
			case !attested && t != wanted:
				room -= t.Size()
			}
		}
	}
	return max(room, minTrackerBytes)
}
