package files

import (
	"github.com/imaflow/imaflow/verify/internal/appraise"
	"github.com/imaflow/imaflow/verify/internal/attest"
	"github.com/imaflow/imaflow/verify/internal/policy"
)

// maxFailedRecords bounds Summary.FailedRecords.
const maxFailedRecords = 1000

// Summary is what the file rules made of one log.
type Summary struct {
	// Passed and Failed count records. Those that every rule passes over are in neither.
	Passed uint64 `json:"passed"`
	Failed uint64 `json:"failed"`
	// FailedRecords holds the numbers of the first 1,000.
	FailedRecords []uint64 `json:"failed_records"`
}

// Appraiser applies a policy's file rules.
type Appraiser struct {
	policy *Rules
	// rules select the host being visited.
	rules []*rule
	judge judge
	// summary is set only for a whole log.
	summary *Summary
}

// NewWholeLog returns an appraiser for one log of one host.
func NewWholeLog(rules *Rules) *Appraiser {
	return &Appraiser{policy: rules, summary: &Summary{FailedRecords: []uint64{}}}
}

// Summary returns the counts of a whole log, or nil if no rule selects its host.
func (a *Appraiser) Summary() *Summary {
	if len(a.rules) == 0 {
		return nil
	}
	return a.summary
}

// SetPolicy replaces the rules, which may be nil.
func (a *Appraiser) SetPolicy(rules *Rules) { a.policy, a.rules = rules, nil }

// choose sets a.rules. The host caches only their positions, so that a silent one keeps no old list in memory.
func (a *Appraiser) choose(h *attest.Host) {
	a.rules = a.rules[:0]
	if a.policy == nil {
		return
	}
	for _, i := range attest.Select(h, appraise.Files, a.policy.identity, func() []int { return a.policy.selecting(policy.Host{ID: h.ID(), Labels: h.Labels}) }) {
		a.rules = append(a.rules, a.policy.rules[i])
	}
}

// stateOf returns nil for a stream that no rule has seen.
func stateOf(s *attest.Stream) *state {
	st, _ := s.Sections.Get(appraise.Files).(*state)
	return st
}

// Begin implements attest.Appraiser.
func (a *Appraiser) Begin(v *attest.Visit) bool {
	a.choose(v.Host)
	if len(a.rules) > 0 && stateOf(v.Stream) == nil {
		v.Stream.Sections.Add(appraise.Files, newState(v, a.rules))
	}
	if st := stateOf(v.Stream); st != nil {
		st.follow(v, a.rules)
	}
	if !v.Host.Findings.Empty() {
		endUnselected(v, a.rules)
	}
	return len(a.rules) > 0
}

// Records implements attest.Appraiser.
func (a *Appraiser) Records(v *attest.Visit, records attest.Records) {
	st := stateOf(v.Stream)
	for start := 0; start < records.Len(); start += runLength {
		n := a.judge.read(st, records, start)
		for i, r := range a.rules {
			a.judge.apply(v, r, st.tallies[i], records, start, n)
		}
		if a.summary != nil {
			a.summary.add(a.judge.worst[:n], records.First+uint64(start))
		}
	}
	for _, t := range st.tallies {
		t.raiseUntold(v)
		if t.through == records.First-1 {
			t.through += uint64(records.Len())
		}
	}
}

// Attested implements attest.Appraiser.
func (a *Appraiser) Attested(v *attest.Visit, proof *attest.Proof) {
	if st := stateOf(v.Stream); st.replaces != 0 {
		st.takeOver(v, proof)
	}
}

// End asks for the log again if a rule has yet to see some of it.
func (a *Appraiser) End(v *attest.Visit) {
	clear(a.judge.subjects[:])
	if !stateOf(v.Stream).hasJudged(a.rules, v.Stream.Len()) {
		v.WantResend()
	}
}

// Lapsed implements attest.Appraiser.
func (a *Appraiser) Lapsed(*attest.Visit, attest.Lapse) {}

func (s *Summary) add(outcomes []outcome, first uint64) {
	for i, o := range outcomes {
		switch o {
		case passed, passedBlind:
			s.Passed++
		case notAllowed, isDenied:
			if s.Failed++; len(s.FailedRecords) < maxFailedRecords {
				s.FailedRecords = append(s.FailedRecords, first+uint64(i))
			}
		}
	}
}
