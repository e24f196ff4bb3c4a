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

// remember gathers states in memory that is in the cache, since a large batch outlives most of them.
func (w *rowWriter) remember(d *device.Device, validBefore uint64) {
	if len(w.passed) == 4*maxPassed {
		w.keepPassed()
	}
	w.passed = append(w.passed, passedState{})
	p := &w.passed[len(w.passed)-1]
	p.Take(d, w.workspace.DuplicatesLogged)
	p.validBefore = validBefore
}

// keepPassed leaves the stream the states that it would have if each had been added by itself.
func (w *rowWriter) keepPassed() {
	if len(w.passed) == 0 {
		return
	}
	const half = maxPassed / 2
	st := w.state
	gone := max(len(st.passed)+len(w.passed)-half-1, 0) / half * half
	old := min(gone, len(st.passed))
	st.passed = append(slices.Delete(st.passed, 0, old), w.passed[gone-old:]...)
	w.passed = w.passed[:0]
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
