package livestatus

import (
	"github.com/imaflow/imaflow/verify/internal/attest"
	"github.com/imaflow/imaflow/verify/internal/finding"
)

// endEarlierBoots ends what was reported before a reboot, since the host may send no report again.
func endEarlierBoots(v *attest.Visit, proof *attest.Proof) {
	v.Settle(func(_ *finding.Case, e *finding.Entry) finding.Outcome {
		if e.Basis == finding.Lasting && proof.ShowsRebootSince(e) {
			return finding.Gone
		}
		return finding.Unchanged
	})
}
