package bench

import (
	"crypto/sha256"
	"fmt"
	"slices"
)

// SetBeacon makes every host quote over this beacon from ima.control, so that its quotes are
// fresh. With nil they quote over plain nonces, as they do at first. No host may be in use.
func (f *Fleet) SetBeacon(beacon []byte) { f.beacon = slices.Clone(beacon) }

// challenge sets m's beacon or nonce, and returns the qualifying data for its quote.
func (h *Host) challenge(m *Message) []byte {
	// It is drawn in either case, so that a beacon changes no record.
	nonce := h.random.bytes(20)
	if h.fleet.beacon == nil {
		m.Nonce = nonce
		return nonce
	}
	m.Beacon = slices.Clone(h.fleet.beacon)
	data := sha256.Sum256(fmt.Appendf(nil, "imaflow quote 1\n%s\n%s\n%s\n", m.Beacon, h.ID, h.bootID))
	return data[:]
}
