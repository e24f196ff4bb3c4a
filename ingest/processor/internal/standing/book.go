// Package standing follows what the inventory and operators say of each host.
package standing

import (
	"cmp"
	"crypto/sha256"
	"iter"
	"sync"
	"time"

	"github.com/imaflow/imaflow/ingest/internal/inventory"
	"github.com/imaflow/imaflow/sink"
	"github.com/imaflow/imaflow/verify"
)

// A Book is the inventory and operators' decisions at one moment. It never changes.
type Book struct {
	inventory *inventory.Inventory
	decisions *sink.Decisions

	// approvedFor holds the host of each approved endorsement key, once it is asked for.
	approvedFor map[[sha256.Size]byte]string
	indexing    sync.Once
}

// Of returns a host's standing.
func (b *Book) Of(host string) verify.Standing {
	s := b.decisions.Standings[host]
	entry, listed := b.inventory.Lookup(host)
	s.Listed, s.Labels = listed, entry.Labels
	if s.EK = entry.EK; s.EK == [sha256.Size]byte{} {
		if approved, ok := b.decisions.Approved[host]; ok && b.OwnerOf(approved) == host {
			s.EK = approved
		}
	}
	return s
}

// OwnerOf returns the one host that has been given an endorsement key, or "". The inventory comes
// before approvals. Of two approvals that were made at once, that of the first name stands.
func (b *Book) OwnerOf(ek [sha256.Size]byte) string {
	b.indexing.Do(func() {
		b.approvedFor = make(map[[sha256.Size]byte]string, len(b.decisions.Approved))
		for host, approved := range b.decisions.Approved {
			if entry, _ := b.inventory.Lookup(host); entry.EK == [sha256.Size]byte{} {
				b.approvedFor[approved] = min(host, cmp.Or(b.approvedFor[approved], host))
			}
		}
	})
	return cmp.Or(b.inventory.OwnerOf(ek), b.approvedFor[ek])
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
