// Package standing follows what the inventory and operators say of each host.
package standing

import (
	"iter"
	"time"

	"github.com/imaflow/imaflow/ingest/internal/inventory"
	"github.com/imaflow/imaflow/sink"
	"github.com/imaflow/imaflow/verify"
)

// A Book is the inventory and operators' decisions at one moment. It never changes.
type Book struct {
	inventory *inventory.Inventory
	decisions *sink.Decisions
}

// Of returns a host's standing.
func (b *Book) Of(host string) verify.Standing {
	s := b.decisions.Standings[host]
	entry, listed := b.inventory.Lookup(host)
	s.Listed, s.Labels = listed, entry.Labels
	return s
}

// Listed gives the hosts of the inventory.
func (b *Book) Listed() iter.Seq[string] { return b.inventory.Hosts() }

// NextLapse returns when the first waiver ends that is still in force now, or the zero time.
func (b *Book) NextLapse(now time.Time) (first time.Time) {
	for _, s := range b.decisions.Standings {
		for i := range s.Waivers {
			if until := s.Waivers[i].Until; until.After(now) && (first.IsZero() || until.Before(first)) {
				first = until
			}
		}
	}
	return first
}
