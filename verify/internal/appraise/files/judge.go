package files

import (
	"bytes"

	"github.com/imaflow/imaflow/verify/internal/appraise/files/digestlist"
	"github.com/imaflow/imaflow/verify/internal/attest"
)

// runLength is how many records have their cache misses taken together.
const runLength = 64

// judge holds the buffers in which records are decided.
type judge struct {
	subjects [runLength]subject
	queries  [runLength]digestlist.Query
	// worst holds the worst outcome that any rule has given each record.
	worst  [runLength]outcome
	warmed uint64
}

// read prepares a run of records from the one at index start, and returns their number.
func (j *judge) read(st *state, records attest.Records, start int) int {
	n := min(runLength, records.Len()-start)
	for i := range n {
		s := &j.subjects[i]
		s.read(&records.List[start+i], &records.Facts[start+i].Content)
		st.checkAggregate(s, records.First+uint64(start+i))
		j.queries[i].Set(s.Digest, s.name)
	}
	clear(j.worst[:n])
	return n
}

// checkAggregate keeps a file from passing for boot_aggregate, as one does whose path is too long
// for the kernel. Only the first record is that, and after a kexec one with the same digest.
func (st *state) checkAggregate(s *subject, number uint64) {
	switch {
	case number == 1 && string(s.name) == aggregateName && (s.kind == kindAggregate || s.kind == kindViolation):
		// Old kernels without a TPM mark it as a violation.
		s.kind, st.aggregate = kindAggregate, bytes.Clone(s.Digest)
	case s.kind == kindAggregate && (s.Digest == nil || !bytes.Equal(s.Digest, st.aggregate)):
		s.kind = kindFile
	}
}

// apply gives one rule the n records that were read from index start.
func (j *judge) apply(v *attest.Visit, r *rule, t *tally, records attest.Records, start, n int) {
	for _, l := range r.allow {
		j.warmed += l.Warm(j.queries[:n])
	}
	for _, l := range r.deny {
		j.warmed += l.Warm(j.queries[:n])
	}
	for i := range n {
		s, q := &j.subjects[i], &j.queries[i]
		o := r.judge(s, q, t.learnt)
		if o == notAllowed && t.through != records.First-1 && r.mayLackKey(s, t.learnt) {
			continue
		}
		j.worst[i] = max(j.worst[i], o)
		if o > passed && !records.Facts[start+i].DigestOK() && v.Stream.Broken() {
			// The kernel never logged this, and it has had its alert as tampering.
			continue
		}
		if o > passed {
			t.report(v, r, o, &failure{*s, records.First + uint64(start+i), records.List[start+i].PCR}, q)
		} else if o == passed && s.kind == kindBuffer {
			t.learn(r.keyIn(s, q))
		}
	}
}
