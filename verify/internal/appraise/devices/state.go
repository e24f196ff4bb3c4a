package devices

import (
	"github.com/imaflow/imaflow/verify/internal/appraise"
	"github.com/imaflow/imaflow/verify/internal/attest"
	"github.com/imaflow/imaflow/verify/internal/device"
	"github.com/imaflow/imaflow/verify/internal/millis"
	"github.com/imaflow/imaflow/verify/internal/pcr"
)

// state is what is known of one stream's devices.
type state struct {
	// Each PCR's events have their own devices, since a quote may vouch for one PCR and not another.
	trackers []*tracker
	// doubtful has a bit for each PCR with dm events that could not be applied.
	doubtful uint64
	// overflowed: a limit has cost it a device that exists.
	overflowed bool
	// namesLost: it has cost it renames that a rule depends on.
	namesLost bool
	// sawUnreadable: some dm event could not be read.
	sawUnreadable bool
	// unreadable is the first dm event of PCR 10 that could not be read and had only a warning, or zero.
	unreadable uint64
	// unlogged: some device has a table that the kernel made by itself.
	unlogged bool
	// kernel identifies the last boot_aggregate. kexecs counts those that proved one, the last at restarted.
	kernel, kexecs uint64
	restarted      millis.Time
	// doubtedRestart: one that proved none has been reported.
	doubtedRestart bool
	passed         []passedState

	// lastChange is the last record that changed a device.
	lastChange uint64
	// rulesDue: the whole-host rules have not seen the devices as they are.
	rulesDue bool
	// waiting: they have yet to see attested devices, or a grace holds a finding back.
	waiting bool
	// pastDue: a table that is gone may break rules that came later, so the log must be sent again.
	pastDue bool
	// settleDue: the host's findings have not been compared with the devices as they are.
	// judgeAgain: nor with the policy.
	settleDue, judgeAgain bool
	// policy is the fingerprint of the rules that judged the live tables.
	policy uint64
	// standing holds the keys of the whole-host causes already raised.
	standing []uint64
	// ofLoad holds the keys of the latest load's causes, which its later pieces do not repeat.
	ofLoad []uint64

	// These are not in checkpoints. Once an engine has visited, duplicatesLogged is its setting.
	visited, duplicatesLogged bool
}

// stateOf returns nil only for a stream that the appraiser has not yet visited.
func stateOf(s *attest.Stream) *state {
	st, _ := s.Sections.Get(appraise.Devices).(*state)
	return st
}

// tracker returns the devices of a PCR, or nil past the limit. PCR 10 always has room.
func (st *state) tracker(index uint32) *tracker {
	for _, t := range st.trackers {
		if t.pcr == index {
			return t.unpack()
		}
	}
	if len(st.trackers) >= maxTrackers && index != pcr.IMA {
		return nil
	}
	t := &tracker{pcr: index, Tracker: new(device.Tracker)}
	st.trackers = append(st.trackers, t)
	return t
}

// changed notes a record that may have changed a device.
func (st *state) changed(record uint64) {
	st.lastChange, st.rulesDue, st.settleDue = record, true, true
}

// measured reports whether the log has a dm event, or one in a PCR that a quote vouches for.
func (st *state) measured(s *attest.Stream, attestedOnly bool) bool {
	for _, t := range st.trackers {
		if !attestedOnly || s.Replay.AttestedTo(t.pcr) > 0 {
			return true
		}
	}
	return st.sawUnreadable
}

// Size implements attest.Section. It is the same after a checkpoint is restored.
func (st *state) Size() int {
	size := passedSize * len(st.passed)
	for _, t := range st.trackers {
		size += t.Size()
	}
	return size
}

// Doubts returns the PCRs of a stream whose devices cannot be certain.
func Doubts(s *attest.Stream) uint64 {
	st := stateOf(s)
	// A device can go back, unlogged, to a table from before an excerpt.
	if st == nil || s.Broken() || s.Excerpt() && s.Replay.Attested() == 0 {
		return pcr.All
	}
	// A device whose events are split over two PCRs is followed properly in neither.
	// Records in a PCR that no quote vouches for may be anyone's, and cast no such doubt.
	quoted, believed := s.Replay.Attested() > 0, 0
	for _, t := range st.trackers {
		if !quoted || s.Replay.AttestedTo(t.pcr) > 0 {
			believed++
		}
	}
	if believed > 1 {
		return pcr.All
	}
	return st.doubtful
}

// views describes the devices of every PCR, or only the present ones.
func (st *state) views(s *attest.Stream, w *device.Workspace, presentOnly bool) []device.View {
	views, doubts := []device.View{}, Doubts(s)
	for _, t := range st.unpacked() {
		views = t.Views(views, w, s.Replay.AttestedTo(t.pcr), doubts&(1<<t.pcr) != 0, presentOnly)
	}
	return views
}
