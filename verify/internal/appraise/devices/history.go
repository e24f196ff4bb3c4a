package devices

import (
	"github.com/imaflow/imaflow/verify/internal/anomaly"
	"github.com/imaflow/imaflow/verify/internal/attest"
	"github.com/imaflow/imaflow/verify/internal/device"
	"github.com/imaflow/imaflow/verify/internal/policy"
)

// History describes every device of the visit's stream for another appraiser. Lossy means that
// tables have been forgotten or missed, so that an uncertain device may have one that is no candidate.
func (f *follower) History(v *attest.Visit) (views []device.View, lossy bool) {
	st := stateOf(v.Stream)
	if st == nil {
		return nil, true
	}
	for _, t := range st.trackers {
		lossy = lossy || Doubts(v.Stream)&(1<<t.pcr) != 0
	}
	return f.hostRules.views(v, st, false), lossy || st.overflowed || v.Raised(anomaly.HistoryEvicted)
}

// Judge returns the rules for a host's devices.
func (f *follower) Judge(h *attest.Host) *policy.Judge { return f.hostRules.judge(h) }

// Large reports whether a stream has too many devices to describe at every message.
func (*follower) Large(s *attest.Stream) bool {
	st := stateOf(s)
	return st != nil && st.Size() > largeHost
}
