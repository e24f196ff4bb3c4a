package boots

import (
	"slices"
	"time"

	"github.com/imaflow/imaflow/verify/internal/anomaly"
	"github.com/imaflow/imaflow/verify/internal/appraise"
	"github.com/imaflow/imaflow/verify/internal/attest"
	"github.com/imaflow/imaflow/verify/internal/boot"
	"github.com/imaflow/imaflow/verify/internal/millis"
	"github.com/imaflow/imaflow/verify/internal/pcr"
)

// state is what is remembered of one stream's boot. What the log proves is worked out from it on demand.
type state struct {
	log sharedLog
	// inherited: the log came from an earlier generation of this boot.
	inherited bool
	// hearsay: the log came after the stream's first quote and with none of its own, and has yet to match.
	hearsay bool
	// cmdline is the last that came without a log, for one that comes without it.
	cmdline   shared
	registers registers
	// quoted: a quote has attested this stream. bound are the registers in which it proves the log.
	quoted bool
	bound  boot.PCRs
	// aggregate is the digest of the boot_aggregate that starts the stream, if sawStart and it has one.
	aggregate boot.Digest
	sawStart  bool

	// due: the log or the registers have changed since they were judged, by the rules that basis identifies.
	due   bool
	basis uint64
	// judged: those rules have had all that they need.
	judged bool
	// refused: the log in hand does not match. disputed: that, or the last one sent does not.
	refused, disputed bool
	// wantsBetter: the log lacks text that a rule needs.
	wantsBetter bool
	requests    requests
	// told holds the keys of the causes that have had their anomalies.
	told  []uint64
	roots rootState
	// creating is the proven command line, if that has the kernel create devices.
	creating shared

	// shown identifies the last row given, and revision counts the rows.
	shown, revision uint64
}

func stateOf(s *attest.Stream) *state {
	st, _ := s.Sections.Get(appraise.Boot).(*state)
	return st
}

// stateFor makes the state of a new stream. A host that sends its IMA log again need not send the
// firmware's, which the next quote must confirm all the same.
func stateFor(v *attest.Visit) *state {
	st := stateOf(v.Stream)
	if st != nil {
		return st
	}
	st = new(state)
	if proven := v.Replaced; proven != nil {
		if old := stateOf(proven); old != nil && !old.refused {
			st.log, st.inherited, st.registers, st.bound, st.disputed = old.log, true, old.registers, old.bound, old.disputed
			st.creating, st.cmdline = old.creating, old.cmdline
		}
	}
	v.Stream.Sections.Add(appraise.Boot, st)
	return st
}

// aggregateOf returns the digest of the boot_aggregate that a log starts with, if it is of a bank that can be replayed.
func aggregateOf(records attest.Records) boot.Digest {
	content := &records.Facts[0].Content
	bank := pcr.Named(string(content.Algorithm))
	if !records.Facts[0].Aggregate || records.List[0].PCR != pcr.IMA || bank == 0 || bank.Size() != len(content.Digest) ||
		!slices.ContainsFunc(content.Digest, func(b byte) bool { return b != 0 }) {
		return ""
	}
	return boot.Digest(content.Digest)
}

func (st *state) bind(claim boot.Claim) (boot.Binding, *boot.Mismatch) {
	if !st.quoted {
		return claim.Unquoted(st.aggregate)
	}
	values := st.registers.values()
	binding, mismatch := claim.Bind(values, st.aggregate)
	if mismatch != nil && mismatch.LacksAggregate && !st.sawStart {
		return claim.Bind(slices.DeleteFunc(values, func(v pcr.Value) bool { return mismatch.PCRs.Has(1 << v.Index) }), "")
	}
	return binding, mismatch
}

// explains reports whether a proven firmware log shows that boot_aggregate was right when IMA started.
func explains(claim boot.Claim, binding boot.Binding, aggregate boot.Digest) bool {
	return binding.Attested() && claim.Explains(aggregate)
}

// raise reports the causes that hold now, with an anomaly for each that is new.
func (st *state) raise(v *attest.Visit, causes []anomaly.Cause) {
	told := make([]uint64, len(causes))
	for i, c := range causes {
		told[i] = c.Key()
		c.Quiet = slices.Contains(st.told, told[i])
		v.Raise(c)
	}
	st.told = told
}

const (
	// firstWait is the time between the first two requests. It doubles, since some hosts have no log to send.
	firstWait    = time.Minute
	maxDoublings = 6
)

// requests paces those for a firmware log.
type requests struct {
	count uint8
	after millis.Time
}

// next reports whether to ask now.
func (r *requests) next(now millis.Time) bool {
	if now < r.after {
		return false
	}
	r.after, r.count = now.Add(firstWait<<r.count), min(r.count+1, maxDoublings)
	return true
}

// haveHadTime reports whether a request has gone unanswered.
func (r *requests) haveHadTime() bool { return r.count > 1 }
