package files

import (
	"slices"

	"github.com/imaflow/imaflow/verify/internal/appraise"
	"github.com/imaflow/imaflow/verify/internal/attest"
	"github.com/imaflow/imaflow/verify/internal/finding"
)

// Tag implements attest.Appraiser.
func (*Appraiser) Tag() attest.Tag { return appraise.Files }

// Review implements attest.Appraiser.
func (a *Appraiser) Review(v *attest.Visit) {
	if a.Begin(v) {
		a.End(v)
	}
}

// Progress implements attest.Appraiser.
func (a *Appraiser) Progress(v *attest.Visit) attest.Progress {
	if a.choose(v.Host); len(a.rules) == 0 {
		return attest.NotApplicable
	}
	if !stateOf(v.Stream).hasJudged(a.rules, v.Stream.Len()) {
		return attest.Waiting
	}
	return attest.Judged
}

// hasJudged reports whether the rules, as they are now, have decided the first n records.
func (st *state) hasJudged(rules []*rule, n uint64) bool {
	return st != nil && slices.EqualFunc(st.tallies, rules, func(t *tally, r *rule) bool {
		return t.rule == r.Name && t.version == r.version && t.through == n
	})
}

// newState notes whether the stream is another copy of the proven one.
func newState(v *attest.Visit, rules []*rule) *state {
	st := new(state)
	if proven := v.Replaced; proven != nil && proven != v.Stream {
		st.replaces, st.rejudges = proven.ID(), !stateOf(proven).hasJudged(rules, proven.Len())
	}
	return st
}

// takeOver ends the findings of the copy that this one replaces, now that a quote has shown the
// two to be one log. What is still a breach has been raised again.
func (st *state) takeOver(v *attest.Visit, proof *attest.Proof) {
	v.Settle(func(c *finding.Case, e *finding.Entry) finding.Outcome {
		at := slices.IndexFunc(st.tallies, func(t *tally) bool { return c.About(finding.Subject{Rule: t.rule}) })
		if e.Stream == st.replaces && e.Basis == finding.Attested && e.Boot.Resets == proof.Quote.Clock.Resets &&
			at >= 0 && proof.Records >= e.Record && (st.rejudges || st.tallies[at].has(e.Kind)) {
			return finding.NoBreach
		}
		return finding.Unchanged
	})
	st.replaces = 0
}

// endUnselected ends the findings of rules that no longer apply to the host.
func endUnselected(v *attest.Visit, rules []*rule) {
	v.Settle(func(c *finding.Case, _ *finding.Entry) finding.Outcome {
		if slices.ContainsFunc(rules, func(r *rule) bool { return c.About(finding.Subject{Rule: r.Name}) }) {
			return finding.Unchanged
		}
		return finding.NoBreach
	})
}
