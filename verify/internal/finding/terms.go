package finding

import (
	"fmt"
	"slices"
	"time"

	"github.com/imaflow/imaflow/verify/internal/millis"
)

// A Waiver lets a host be trusted for a time in spite of a finding.
type Waiver struct {
	// Finding is the finding's id.
	Finding string    `json:"-"`
	By      string    `json:"by"`
	Reason  string    `json:"reason"`
	Given   time.Time `json:"given"`
	Until   time.Time `json:"until"`
	// Evidence is the finding's when the waiver was given. It covers no other.
	Evidence string `json:"-"`
}

// Terms are operators' decisions about a host's findings.
type Terms struct {
	Waivers []Waiver
	// Retired hides all that was seen up to that time. It is zero for a host in service.
	Retired millis.Time
}

// evidenceWidth is the length of one entry's evidence as text.
const evidenceWidth = 16

func appendEvidence(dst []byte, evidence uint64) []byte { return fmt.Appendf(dst, "%016x", evidence) }

// evidence lists the case's evidence, in order and without repeats.
func (c *Case) evidence() string {
	all := make([]uint64, len(c.entries))
	for i := range c.entries {
		all[i] = c.entries[i].Evidence
	}
	slices.Sort(all)
	var text []byte
	for _, evidence := range slices.Compact(all) {
		text = appendEvidence(text, evidence)
	}
	return string(text)
}

func (w *Waiver) covers(c *Case) bool {
	for i := range c.entries {
		wanted, found := string(appendEvidence(nil, c.entries[i].Evidence)), false
		for rest := w.Evidence; len(rest) >= evidenceWidth && !found; rest = rest[evidenceWidth:] {
			found = rest[:evidenceWidth] == wanted
		}
		if !found {
			return false
		}
	}
	return true
}

// waiverFor returns the newest waiver that covers all of a case's evidence, unless that has run
// out. So a newer waiver can shorten an older one.
func (t *Terms) waiverFor(c *Case, now millis.Time) *Waiver {
	w := t.newestFor(c)
	if w == nil || millis.Of(w.Until) <= max(now, c.lapsed) {
		return nil
	}
	return w
}

func (t *Terms) newestFor(c *Case) (newest *Waiver) {
	for i := range t.Waivers {
		if w := &t.Waivers[i]; w.Finding == c.ID.String() && w.covers(c) && (newest == nil || !w.Given.Before(newest.Given)) {
			newest = w
		}
	}
	return newest
}

func (t *Terms) stateOf(c *Case, now millis.Time) State {
	switch {
	case c.worst(t.Retired) == nil:
		return Resolved
	case t.waiverFor(c, now) != nil:
		return Waived
	default:
		return Open
	}
}
