package devices

import (
	"slices"

	"github.com/imaflow/imaflow/verify/internal/appraise"
	"github.com/imaflow/imaflow/verify/internal/attest"
	"github.com/imaflow/imaflow/verify/internal/device"
	"github.com/imaflow/imaflow/verify/internal/millis"
	"github.com/imaflow/imaflow/verify/internal/pcr"
	"github.com/imaflow/imaflow/verify/internal/wire"
)

// Layout describes this appraiser's sections.
var Layout = attest.Layout{
	Tag:              appraise.Devices,
	NewHostSection:   func() attest.Section { return new(grace) },
	NewStreamSection: func() attest.Section { return new(state) },
}

// Encode implements attest.Section.
func (st *state) Encode(w *wire.Writer) {
	if size := st.Size(); size > largeHost {
		// Growing bit by bit would leave several times as much garbage.
		w.Data = slices.Grow(w.Data, size)
	}
	w.Flags(st.overflowed, st.rulesDue, st.waiting, st.settleDue, st.judgeAgain, st.unlogged, st.namesLost, st.doubtedRestart, st.sawUnreadable, st.pastDue)
	for _, n := range [...]uint64{st.doubtful, st.lastChange, st.policy, st.kernel, st.kexecs, st.unreadable} {
		w.Uint(n)
	}
	w.Int(int64(st.restarted))
	w.Uints(st.standing)
	w.Uints(st.ofLoad)
	st.encodePassed(w)
	w.Count(len(st.trackers))
	for _, t := range st.trackers {
		w.Uint(uint64(t.pcr))
		t.Encode(w)
	}
}

// Decode implements attest.Section.
func (st *state) Decode(r *wire.Reader) {
	r.Flags(&st.overflowed, &st.rulesDue, &st.waiting, &st.settleDue, &st.judgeAgain, &st.unlogged, &st.namesLost, &st.doubtedRestart, &st.sawUnreadable, &st.pastDue)
	for _, n := range [...]*uint64{&st.doubtful, &st.lastChange, &st.policy, &st.kernel, &st.kexecs, &st.unreadable} {
		*n = r.Uint()
	}
	st.restarted = millis.Time(r.Int())
	st.standing, st.ofLoad = r.Uints(), r.Uints()
	st.decodePassed(r)
	st.decodeTrackers(r)
}

// DecodeVersion1 serves as attest.Format.Version1.
func DecodeVersion1(s *attest.Stream, old *attest.Version1Fields, r *wire.Reader) {
	st := &state{
		overflowed: old.Overflowed, rulesDue: old.RulesDue, doubtful: old.Doubtful, lastChange: old.LastChange,
		policy: old.Policy, kernel: old.Kernel, standing: old.Standing, ofLoad: old.OfLoad, waiting: old.RulesDue, settleDue: true,
		sawUnreadable: old.Doubtful != 0,
	}
	st.decodeTrackers(r)
	s.Sections.Add(appraise.Devices, st)
}

func (st *state) decodeTrackers(r *wire.Reader) {
	for range r.Count(maxTrackers + 1) {
		t := &tracker{pcr: uint32(r.Count(pcr.Count - 1)), Tracker: new(device.Tracker)}
		t.Decode(r)
		st.trackers = append(st.trackers, t)
	}
}
