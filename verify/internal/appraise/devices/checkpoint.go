package devices

import (
	"github.com/imaflow/imaflow/verify/internal/appraise"
	"github.com/imaflow/imaflow/verify/internal/attest"
	"github.com/imaflow/imaflow/verify/internal/millis"
	"github.com/imaflow/imaflow/verify/internal/pcr"
	"github.com/imaflow/imaflow/verify/internal/wire"
)

// Layout describes this appraiser's sections.
var Layout = attest.Layout{Tag: appraise.Devices, NewStreamSection: func() attest.Section { return new(state) }}

// Encode implements attest.Section.
func (st *state) Encode(w *wire.Writer) {
	w.Flags(st.overflowed, st.rulesDue)
	for _, n := range [...]uint64{st.doubtful, st.lastChange, st.policy, st.kernel} {
		w.Uint(n)
	}
	w.Int(int64(st.restarted))
	w.Uints(st.standing)
	w.Uints(st.ofLoad)
	w.Count(len(st.trackers))
	for _, t := range st.trackers {
		w.Uint(uint64(t.pcr))
		t.Encode(w)
	}
}

// Decode implements attest.Section.
func (st *state) Decode(r *wire.Reader) {
	r.Flags(&st.overflowed, &st.rulesDue)
	for _, n := range [...]*uint64{&st.doubtful, &st.lastChange, &st.policy, &st.kernel} {
		*n = r.Uint()
	}
	st.restarted = millis.Time(r.Int())
	st.standing, st.ofLoad = r.Uints(), r.Uints()
	st.decodeTrackers(r)
}

// DecodeVersion1 serves as attest.Format.Version1.
func DecodeVersion1(s *attest.Stream, old *attest.Version1Fields, r *wire.Reader) {
	st := &state{
		overflowed: old.Overflowed, rulesDue: old.RulesDue, doubtful: old.Doubtful, lastChange: old.LastChange,
		policy: old.Policy, kernel: old.Kernel, standing: old.Standing, ofLoad: old.OfLoad,
	}
	st.decodeTrackers(r)
	s.Sections.Add(appraise.Devices, st)
}

func (st *state) decodeTrackers(r *wire.Reader) {
	for range r.Count(maxTrackers + 1) {
		t := &tracker{pcr: uint32(r.Count(pcr.Count - 1))}
		t.Decode(r)
		st.trackers = append(st.trackers, t)
	}
}
