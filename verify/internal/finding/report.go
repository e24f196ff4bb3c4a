package finding

import (
	"cmp"
	"slices"
	"time"

	"github.com/imaflow/imaflow/verify/internal/anomaly"
	"github.com/imaflow/imaflow/verify/internal/millis"
)

// State says whether a finding counts.
type State string

// The states of a finding.
const (
	Open     State = "open"
	Waived   State = "waived"
	Resolved State = "resolved"
)

// Finding is described at verify.Finding.
type Finding struct {
	ID       string
	Class    string
	Kind     string
	Severity anomaly.Severity
	State    State
	Current  bool
	Attested bool
	Device   string
	Rule     string
	Message  string
	Details  map[string]string
	Opened   time.Time
	Resolved time.Time
	Evidence string
	Waiver   *Waiver

	Host    string
	Version uint64
}

const restMessage = "The host has more findings than are listed, and this stands for the rest. The worst of them: "

func (l *Ledger) describe(c *Case) Finding {
	e := c.worst(l.Terms.Retired)
	if e == nil {
		e = cmp.Or(c.worst(0), &c.entries[:1][0])
	}
	f := Finding{
		ID: c.ID.String(), Class: e.Kind.Class(), Kind: e.Kind.String(), Severity: e.Severity, State: c.state,
		Attested: e.Basis == Attested, Device: c.Device, Rule: c.Rule, Message: e.Message, Opened: c.opened.UTC(), Evidence: c.evidence(),
		Current: c.state != Resolved && slices.ContainsFunc(c.entries, func(e Entry) bool { return !e.Gone }),
	}
	if c.Rest {
		f.Message = restMessage + f.Message
	}
	if e.Found != "" || e.Wanted != "" {
		f.Details = map[string]string{"found": e.Found, "wanted": e.Wanted}
	}
	if w := l.Terms.newestFor(c); w != nil && c.state == Waived {
		waiver := *w
		f.Waiver = &waiver
	}
	return f
}

// Unresolved returns the findings that are open or waived as of the last Update, the worst first.
func (l *Ledger) Unresolved() []Finding {
	findings := []Finding{}
	for _, c := range l.cases {
		if c.state == Resolved {
			continue
		}
		f := l.describe(c)
		if f.State == Waived && f.Waiver == nil {
			// The caller has not given the waiver that it rested on.
			f.State = Open
		}
		findings = append(findings, f)
	}
	slices.SortStableFunc(findings, func(a, b Finding) int {
		return cmp.Or(cmp.Compare(a.State, b.State), b.Severity.Compare(a.Severity))
	})
	return findings
}

// A Reopening is a finding that has opened again with no new evidence: its waiver or its host's
// retirement has ended.
type Reopening struct {
	Case  *Case
	Entry *Entry
	At    millis.Time
	// Waiver is the one that ran out, if one did.
	Waiver *Waiver
}

// Update brings each finding's state up to date, and reports whether any has changed.
func (l *Ledger) Update(now millis.Time, reopened func(Reopening)) (changed bool) {
	for _, c := range l.cases {
		state := l.Terms.stateOf(c, now)
		if state == Open && c.state != Open && c.state != "" && !c.announced {
			r := Reopening{Case: c, Entry: c.worst(l.Terms.Retired), At: now}
			if r.Waiver = l.Terms.newestFor(c); c.state == Waived && r.Waiver != nil {
				r.At = millis.Of(r.Waiver.Until)
				c.lapsed = r.At
			}
			reopened(r)
		}
		c.changed = c.changed || state != c.state
		c.state, c.announced = state, false
		changed = changed || c.changed
	}
	return changed
}

// Flush gives each finding that has changed, and forgets those with no evidence left. It follows Update.
func (l *Ledger) Flush(now millis.Time, report func(*Finding)) {
	l.cases = slices.DeleteFunc(l.cases, func(c *Case) bool {
		if c.changed && report != nil {
			f := l.describe(c)
			if len(c.entries) == 0 {
				f.Resolved = now.UTC()
			} else if c.state == Resolved {
				f.Resolved = l.Terms.Retired.UTC()
			}
			report(&f)
		}
		retracted := c.retracted
		c.changed, c.retracted = false, false
		if len(c.entries) == 0 {
			l.bury(c, retracted)
		}
		return len(c.entries) == 0
	})
}

func (l *Ledger) bury(c *Case, retracted bool) {
	t := tombstone{c.ID, c.Closings}
	if t.All++; retracted {
		t.Retracted++
	}
	if len(l.tombstones) == maxTombstones {
		l.forgotten = max(l.forgotten, l.tombstones[0].All)
		l.tombstones = slices.Delete(l.tombstones, 0, 1)
	}
	l.tombstones = append(l.tombstones, t)
}

// Restate has the next Flush give every finding, for when the terms have changed.
func (l *Ledger) Restate() {
	for _, c := range l.cases {
		c.changed = true
	}
}

// NextLapse returns when the first waiver in force runs out, or zero.
func (l *Ledger) NextLapse() (first millis.Time) {
	for _, c := range l.cases {
		if w := l.Terms.newestFor(c); w != nil && c.state == Waived {
			first = millis.Earliest(first, millis.Of(w.Until))
		}
	}
	return first
}
