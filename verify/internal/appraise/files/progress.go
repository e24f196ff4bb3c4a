package files

import (
	"slices"

	"github.com/imaflow/imaflow/verify/internal/appraise"
	"github.com/imaflow/imaflow/verify/internal/attest"
)

// Tag implements attest.Appraiser.
func (*Appraiser) Tag() attest.Tag { return appraise.Files }

// Review implements attest.Appraiser.
func (a *Appraiser) Review(v *attest.Visit) { a.Begin(v) }

// Progress implements attest.Appraiser.
func (a *Appraiser) Progress(v *attest.Visit) attest.Progress {
	if a.choose(v.Host); len(a.rules) == 0 {
		return attest.NotApplicable
	}
	st := stateOf(v.Stream)
	if st == nil || !slices.EqualFunc(st.tallies, a.rules, func(t *tally, r *rule) bool {
		return t.rule == r.Name && t.version == r.version && t.through == v.Stream.Len()
	}) {
		return attest.Waiting
	}
	return attest.Judged
}
