package devices

import (
	"slices"

	"github.com/imaflow/imaflow/verify/internal/device"
	"github.com/imaflow/imaflow/verify/internal/pcr"
	"github.com/imaflow/imaflow/verify/internal/wire"
)

// A quote can arrive after later records have changed a device that it covers. So the states that
// no quote has reached are remembered for a while, and the one that it proves then gets its row.

// maxPassed is how many such states a stream remembers. When they are full, the older half goes.
const maxPassed = 64

// A passedState is a device of PCR 10 as it was before record validBefore.
type passedState struct {
	device.Snapshot
	validBefore uint64
}

const passedSize = 104

func (w *rowWriter) remember(d *device.Device, validBefore uint64) {
	st := w.state
	if len(st.passed) == maxPassed {
		st.passed = slices.Delete(st.passed, 0, maxPassed/2)
	}
	st.passed = append(st.passed, passedState{})
	p := &st.passed[len(st.passed)-1]
	p.Take(d, w.workspace.DuplicatesLogged)
	p.validBefore = validBefore
}

// reportPassed gives the rows of the states that the watermark has come to rest on.
func (w *rowWriter) reportPassed() {
	st, watermark := w.state, w.stream.Replay.AttestedTo(pcr.IMA)
	for i := range st.passed {
		if p := &st.passed[i]; p.Record() <= watermark && watermark < p.validBefore {
			t := st.tracker(pcr.IMA)
			if d := t.Recall(&p.Snapshot); d != nil {
				w.reportAs(&w.origin, t, d, p.validBefore, p.Certain())
			}
		}
	}
	st.passed = slices.DeleteFunc(st.passed, func(p passedState) bool { return p.Record() <= watermark })
}

func (st *state) encodePassed(w *wire.Writer) {
	w.Count(len(st.passed))
	for i := range st.passed {
		st.passed[i].Encode(w)
		w.Uint(st.passed[i].validBefore)
	}
}

func (st *state) decodePassed(r *wire.Reader) {
	for range r.Count(maxPassed) {
		var p passedState
		p.Decode(r)
		p.validBefore = r.Uint()
		st.passed = append(st.passed, p)
	}
}
