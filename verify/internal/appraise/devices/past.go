package devices

import (
	"slices"

	"github.com/imaflow/imaflow/verify/internal/anomaly"
	"github.com/imaflow/imaflow/verify/internal/attest"
	"github.com/imaflow/imaflow/verify/internal/device"
	"github.com/imaflow/imaflow/verify/internal/finding"
	"github.com/imaflow/imaflow/verify/internal/policy"
)

// maxPast is how many past tables are tried under a new policy. With more, the log is judged anew unseen.
const maxPast = 1 << 14

// pastMayBreach reports whether a table that has been replaced or removed may be a serious breach that
// no finding tells of. Root can invent a removal, so that is no less a breach than a live one. But the
// state does not say under which name a table was live: only the log can.
func (r *hostRules) pastMayBreach(v *attest.Visit, st *state, judge *policy.Judge) bool {
	var found []policy.Finding
	tried := 0
	for _, t := range st.unpacked() {
		for view := range t.Past(r.workspace) {
			found = judge.Recheck([]device.View{view}, found[:0])
			if tried++; tried > maxPast || slices.ContainsFunc(found, func(f policy.Finding) bool {
				return anomaly.Severity(f.Severity).AtLeast(anomaly.High) && !isFound(v, f, view.Names)
			}) {
				return true
			}
		}
	}
	return false
}

// isFound reports whether the visit's stream has raised that breach under any of a device's names.
func isFound(v *attest.Visit, f policy.Finding, names []string) (found bool) {
	v.Settle(func(c *finding.Case, e *finding.Entry) finding.Outcome {
		if v.Stream.Holds(e) && e.Serious() && (e.Merged || e.Found == f.Found) {
			for _, f.Device = range names {
				found = found || isOf(&f, c, e)
			}
		}
		return finding.Unchanged
	})
	return found
}
