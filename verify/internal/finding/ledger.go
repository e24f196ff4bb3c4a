// Package finding keeps the causes that hold now for one host. Bad news is believed at once, and
// good news needs proof: each piece of evidence is an entry, which stays until something that its
// basis allows takes it away. A finding is open for as long as it has an entry.
package finding

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"slices"
	"strings"

	"github.com/imaflow/imaflow/verify/internal/millis"
)

const (
	// A host can name any number of devices. It may have this many findings about them of each
	// sort: lasting, serious and lesser. So a flood of one sort hides no other.
	maxOfASort = 64
	// maxEntries is how many entries that share their fate a finding keeps apart. Further ones are merged.
	maxEntries = 8
	// maxKept bounds the bytes that a host's entries keep for judging again.
	maxKept = 128 << 10
	// maxTombstones is how many closed findings are remembered.
	maxTombstones = 32

	maxMessage = 2048
	maxText    = 512
)

// An ID names a finding. It is the same each time the finding opens.
type ID [12]byte

// A Subject is what a finding is about, besides its kind.
type Subject struct{ Device, Rule string }

func identify(host string, kind string, s Subject) ID {
	sum := sha256.Sum256(fmt.Appendf(nil, "finding %q %q %q %q", host, kind, s.Device, s.Rule))
	return ID(sum[:len(ID{})])
}

func (id ID) String() string { return hex.EncodeToString(id[:]) }

// Closings counts how often a finding has closed, so that each opening has anomaly ids of its own.
type Closings struct {
	All uint64
	// Retracted leaves out the times when a later record ended it. A log that is sent again
	// repeats those, and that is no news.
	Retracted uint64
}

// A Case is a finding with its evidence.
type Case struct {
	ID ID
	// Subject is cut short if it is very long. It is empty in the case that stands for the rest.
	Subject
	Closings Closings
	// Rest means that it stands for the findings that had no room.
	Rest bool

	entries []Entry
	opened  millis.Time
	// state is as last reported, and empty before that.
	state State
	// lapsed is the end of the last waiver that ran out.
	lapsed millis.Time

	// What follows is derived, and not in checkpoints.
	changed, retracted bool
	// announced means that an anomaly has told of its present opening.
	announced bool
}

type tombstone struct {
	id ID
	Closings
}

// A Ledger holds one host's findings. Its zero value has none.
type Ledger struct {
	cases      []*Case
	tombstones []tombstone
	// forgotten is at least the closings of any finding whose tombstone was dropped.
	forgotten uint64
	// Terms are what operators have decided. They are not in checkpoints.
	Terms Terms
}

// Empty reports whether there is no finding.
func (l *Ledger) Empty() bool { return len(l.cases) == 0 }

// News is what a piece of evidence means for its finding.
type News uint8

const (
	// Adds means that the finding was there, and stays as it was.
	Adds News = iota
	// Restated means that it had the same thing found already.
	Restated
	// Opens means that the finding is open, and was not before.
	Opens
)

// Note adds evidence. With restates, it adds none
// to a finding that already has the same thing found in the same stream.
func (l *Ledger) Note(host string, subject Subject, e Entry, restates bool) (c *Case, news News) {
	e.Message, e.Found, e.Wanted = clip(e.Message, maxMessage), clip(e.Found, maxText), clip(e.Wanted, maxText)
	c = l.caseFor(host, subject, &e)
	if c.Rest {
		// The same thing found on another device is other evidence.
		own := identify(host, e.Kind.String(), subject)
		e.Kept, e.Merged, e.Evidence = nil, true, mix(e.Evidence, binary.BigEndian.Uint64(own[:]))
		if e.Basis == Lasting {
			// Its owner cannot find it here to end it.
			e.Basis = Attested
		}
	}
	if len(e.Kept) > 0 && l.keptBytes()+len(e.Kept) > maxKept {
		e.Kept = nil
	}
	if restates && slices.ContainsFunc(c.entries, func(old Entry) bool {
		return old.sharesFate(&e) && old.Found == e.Found && !old.Merged
	}) {
		news = Restated
	} else {
		c.add(&e)
	}
	opens := c.state != Open && !c.announced && l.Terms.stateOf(c, e.Seen) != Resolved && (c.state == "" || l.Terms.waiverFor(c, e.Seen) == nil)
	if opens {
		c.announced, news = true, Opens
	}
	return c, news
}

func (l *Ledger) caseFor(host string, subject Subject, e *Entry) *Case {
	id := identify(host, e.Kind.String(), subject)
	if c := l.find(id); c != nil {
		return c
	}
	full := subject.Device != "" && l.countLike(e) >= maxOfASort
	if full {
		id, subject = identify(host, "", Subject{}), Subject{}
		if c := l.find(id); c != nil {
			return c
		}
	}
	c := &Case{
		ID: id, Subject: Subject{clip(subject.Device, maxText), clip(subject.Rule, maxText)}, Rest: full,
		opened: e.Seen, Closings: Closings{l.forgotten, l.forgotten},
	}
	if at := slices.IndexFunc(l.tombstones, func(t tombstone) bool { return t.id == id }); at >= 0 {
		c.Closings = l.tombstones[at].Closings
		l.tombstones = slices.Delete(l.tombstones, at, at+1)
	}
	l.cases = append(l.cases, c)
	return c
}

func (l *Ledger) find(id ID) *Case {
	for _, c := range l.cases {
		if c.ID == id {
			return c
		}
	}
	return nil
}

// countLike counts the findings about devices that have an entry of e's sort.
func (l *Ledger) countLike(e *Entry) (n int) {
	for _, c := range l.cases {
		if c.Device != "" && slices.ContainsFunc(c.entries, func(other Entry) bool {
			return (other.Basis == Lasting) == (e.Basis == Lasting) && (e.Basis == Lasting || other.Serious() == e.Serious())
		}) {
			n++
		}
	}
	return n
}

func (l *Ledger) keptBytes() (n int) {
	for _, c := range l.cases {
		for i := range c.entries {
			n += len(c.entries[i].Kept)
		}
	}
	return n
}

// add puts an entry among the case's, which stay bounded.
func (c *Case) add(e *Entry) {
	for i := range c.entries {
		old := &c.entries[i]
		if old.Evidence != e.Evidence || old.Owner != e.Owner || old.Basis != e.Basis {
			continue
		}
		if e.Basis == Lasting {
			c.changed = c.changed || old.Severity != e.Severity
			if old.Seen, old.Boot = e.Seen, e.Boot; c.changed {
				*old = *e
			}
			return
		}
		if old.sharesFate(e) {
			c.changed = c.changed || old.Gone && !e.Gone
			old.Seen, old.Gone, old.PCRs = max(old.Seen, e.Seen), old.Gone && e.Gone, old.PCRs|e.PCRs
			if e.Boot.After(old.Boot) {
				old.Boot = e.Boot
			}
			if !bytes.Equal(old.Kept, e.Kept) {
				// Judging one of them again would say nothing of the other.
				old.Kept = nil
			}
			return
		}
	}
	c.changed = true
	alike := 0
	for i := range c.entries {
		if !c.entries[i].sharesFate(e) {
			continue
		}
		if alike++; alike == maxEntries {
			c.entries[i].absorb(e)
			return
		}
	}
	c.entries = append(c.entries, *e)
}

// worst returns the entry that speaks for the case, or nil. Retirement hides what came before it.
func (c *Case) worst(after millis.Time) (worst *Entry) {
	for i := range c.entries {
		if e := &c.entries[i]; e.Seen > after && (worst == nil || e.worseThan(worst)) {
			worst = e
		}
	}
	return worst
}

// Size returns about the bytes of memory that the findings take.
func (l *Ledger) Size() (size int) {
	for _, c := range l.cases {
		size += entryOverhead + len(c.Device) + len(c.Rule)
		for i := range c.entries {
			size += c.entries[i].size()
		}
	}
	return size
}

func clip(text string, limit int) string {
	if len(text) <= limit {
		return text
	}
	return strings.ToValidUTF8(text[:limit-len("...")], "") + "..."
}
