package files

import (
	"slices"

	"github.com/imaflow/imaflow/verify/internal/appraise/files/digestlist"
	"github.com/imaflow/imaflow/verify/internal/attest"
	"github.com/imaflow/imaflow/verify/internal/finding"
)

// follow gives the stream a tally for each rule, in their order, and applies what has changed in them.
func (st *state) follow(v *attest.Visit, rules []*rule) {
	if slices.EqualFunc(st.tallies, rules, func(t *tally, r *rule) bool { return t.rule == r.Name && t.version == r.version }) {
		return
	}
	tallies := make([]*tally, len(rules))
	for i, r := range rules {
		if tallies[i] = st.find(r.Name); tallies[i] == nil {
			tallies[i] = &tally{rule: r.Name, severity: r.Severity, version: r.version}
		}
		if tallies[i].version != r.version {
			tallies[i].adopt(v, r)
		}
	}
	for _, t := range st.tallies {
		if !slices.Contains(tallies, t) {
			t.eachKept(func(c class, f *failure) { writeRow(v, t.rule, c, f, "") })
		}
	}
	st.tallies = tallies
}

func (t *tally) eachKept(visit func(class, *failure)) {
	for c := range classCount {
		for i := range t.failures[c].kept {
			visit(c, &t.failures[c].kept[i])
		}
	}
}

// adopt judges the kept failures by a changed rule. What passed still counts as judged only if the
// rule allows all that it did.
func (t *tally) adopt(v *attest.Visit, r *rule) {
	old := *t
	if !slices.Contains(r.covers, t.version) {
		t.through, t.learnt = 0, nil
	}
	t.version, t.severity = r.version, r.Severity
	for c := range t.failures {
		t.failures[c].kept, t.failures[c].keptSize = nil, 0
	}
	old.eachKept(func(was class, f *failure) {
		var q digestlist.Query
		q.Set(f.Digest, f.name)
		o := r.judge(&f.subject, &q, t.learnt)
		t.failures[was].count--
		if o > passed && o.class() == was {
			t.failures[was].add(f, was)
			return
		}
		writeRow(v, t.rule, was, f, "")
		if o > passed {
			t.report(v, r, o, f, &q)
		}
	})
	t.raiseUntold(v)
	for c := range classCount {
		fs, was := &t.failures[c], &old.failures[c]
		switch {
		case fs.rest != 0 && (len(fs.kept) == 0 || old.severity != t.severity):
			// Only the log itself can show what the failures that were not kept are now.
			t.through = 0
		case fs.rest == 0 && (len(fs.kept) < len(was.kept) || old.severity != t.severity):
			t.restate(v, r, c)
		}
	}
}

// restate replaces a finding's evidence with the failures that are left, all of which are kept.
func (t *tally) restate(v *attest.Visit, r *rule, c class) {
	v.Settle(func(found *finding.Case, e *finding.Entry) finding.Outcome {
		if found.About(finding.Subject{Rule: t.rule}) && e.Kind == classes[c].kind && v.Stream.Holds(e) {
			return finding.NoBreach
		}
		return finding.Unchanged
	})
	for i := range t.failures[c].kept {
		f := &t.failures[c].kept[i]
		var q digestlist.Query
		q.Set(f.Digest, f.name)
		o := r.judge(&f.subject, &q, t.learnt)
		cause := r.cause(o, f, r.explain(o, &f.subject, &q, t.learnt), uint64(i+1))
		cause.Quiet = true
		v.Raise(cause)
	}
}
