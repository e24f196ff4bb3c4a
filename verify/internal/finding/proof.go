package finding

import (
	"math/bits"

	"github.com/imaflow/imaflow/verify/internal/millis"
)

// An Outcome is what an entry's owner now makes of it.
type Outcome uint8

const (
	// Unchanged says nothing.
	Unchanged Outcome = iota
	// Holds says that the cause is still there, or is back.
	Holds
	// Gone says that attested records show the cause to have gone. That ends a condition or a
	// lesser breach. A serious breach stays, no longer current, since root can invent a record.
	Gone
	// NoBreach says that the entry's own evidence is no breach under the present policy.
	NoBreach
)

// Settle asks an owner about each of its entries. The callback must not note anything.
func (l *Ledger) Settle(owner uint8, ask func(*Case, *Entry) Outcome) {
	for _, c := range l.cases {
		c.drop(func(e *Entry) bool {
			if e.Owner != owner || c.Rest {
				return false
			}
			outcome := ask(c, e)
			switch {
			case outcome == NoBreach, outcome == Gone && e.Basis == Lasting:
				c.retracted = true
				return true
			case outcome == Unchanged || e.Basis != Attested:
			case outcome == Gone && !e.Serious():
				return true
			case e.Gone != (outcome == Gone):
				e.Gone, c.changed = !e.Gone, true
			}
			return false
		})
	}
}

func (c *Case) drop(goes func(*Entry) bool) {
	kept := 0
	for i := range c.entries {
		if goes(&c.entries[i]) {
			c.changed = true
			continue
		}
		// The last entry words the row of a finding that closes, so it is overwritten but not cleared.
		c.entries[kept] = c.entries[i]
		kept++
	}
	c.entries = c.entries[:kept]
}

// rebase changes entries, and merges those that have become alike.
func (c *Case) rebase(change func(*Entry) bool) {
	var moved []Entry
	changed := c.changed
	c.drop(func(e *Entry) bool {
		if !change(e) {
			return false
		}
		moved = append(moved, *e)
		return true
	})
	for i := range moved {
		c.add(&moved[i])
	}
	c.changed = changed || len(moved) > 0
}

// Cover notes that a quote of that boot has attested a stream. attestedTo gives each PCR's watermark.
func (l *Ledger) Cover(stream uint64, boot Boot, attestedTo func(index uint32) uint64) {
	for _, c := range l.cases {
		c.rebase(func(e *Entry) bool {
			if e.Stream != stream {
				return false
			}
			if e.Basis == Attested {
				// The log that holds it is still the host's, whatever else has changed.
				e.Boot = boot
			}
			for rest := e.PCRs; e.Basis == Unquoted && rest != 0; rest &= rest - 1 {
				if e.Record <= attestedTo(uint32(bits.TrailingZeros64(rest))) {
					e.Basis, e.Boot = Attested, boot
					return true
				}
			}
			return false
		})
	}
}

// Unfollow detaches entries from the streams that are no longer followed. No quote can attest those any more.
func (l *Ledger) Unfollow(followed func(stream uint64) bool) {
	for _, c := range l.cases {
		c.rebase(func(e *Entry) bool {
			if e.Stream == 0 || followed(e.Stream) {
				return false
			}
			if e.Stream = 0; e.Basis == InLog || e.Basis == Unquoted {
				e.Basis = Claimed
			}
			return true
		})
	}
}

// A Vouching is a fresh quote that has attested a stream.
type Vouching struct {
	Stream uint64
	Boot   Boot
	// After is a time before which the quote cannot have been made.
	After millis.Time
	// Whole means that the stream is not broken, and the quote covers every PCR that it names.
	Whole bool
}

// Vouch takes away what a fresh quote disproves, and what was attested before a reboot. It calls
// refuted for each stream that held a disproved entry. It reports whether the quoted stream holds
// a serious entry that only another copy of the log can disprove.
func (l *Ledger) Vouch(v Vouching, refuted func(stream uint64)) (wantsResend bool) {
	for _, c := range l.cases {
		c.drop(func(e *Entry) bool {
			var goes bool
			switch {
			case e.Basis == Lasting:
			case e.Basis == Attested:
				goes = e.Stream != v.Stream && v.Boot.After(e.Boot)
			case e.Seen >= v.After:
			case e.Basis != Claimed && e.Stream == v.Stream:
				wantsResend = wantsResend || e.Serious()
			case v.Whole:
				if goes = true; e.Basis != Claimed {
					refuted(e.Stream)
				}
			}
			c.retracted = c.retracted || goes
			return goes
		})
	}
	return wantsResend
}
