package device

import (
	"iter"
	"slices"
)

// certainty holds what in a device's past lets it change with no record.
type certainty struct {
	// removedBefore means that a removal, and so a re-creation, can go unlogged.
	removedBefore bool
	// renamedBack means that renames between its names can go unlogged.
	renamedBack bool
	// nameGuessed means that a rename that names no device may have been its own.
	nameGuessed bool
	// forgotten means that part of its history was evicted.
	forgotten bool
	// unexplained means that an event did not fit, and no clean load and resume has followed.
	unexplained bool
	// mayBeRenamed means that it can have taken an open name before its first resume.
	mayBeRenamed bool
	// mayHaveEnded means that a record that may be a kexec has come since its last resume.
	mayHaveEnded bool
	// gone means that it ended with the kernel that ran it.
	gone bool
}

// loseTrack notes that the device has a past and a present that the tracker does not know.
func (c *certainty) loseTrack() { c.forgotten, c.unexplained = true, true }

// resumed takes the results of slots.resume.
func (c *certainty) resumed(asCited, swapped bool) {
	c.unexplained = c.unexplained && !swapped || !asCited
}

// vouchesFor reports whether a present device must still have its active table.
func (c *certainty) vouchesFor(s *slots, l *loads, duplicatesLogged bool) bool {
	// A kernel can leave a table's last target out of the log and the hash alike.
	if s.Active == nil || !s.Active.Complete() || l.loading != nil || c.nameGuessed || c.unexplained || c.mayHaveEnded {
		return false
	}
	if duplicatesLogged {
		return !slices.ContainsFunc(s.tables, func(t *Table) bool { return t != s.Active && t.mayBeLive() })
	}
	return len(s.tables) == 1 && len(l.pieces) == len(s.Active.pieces) && !c.removedBefore && !c.renamedBack && !c.forgotten
}

// mayHaveVanished reports whether the device can have been removed without a record.
func (c *certainty) mayHaveVanished(s *slots) bool {
	return c.removedBefore || c.forgotten || c.mayHaveEnded || s.Active == nil
}

// ownCandidates yields those of its own tables that an uncertain device may have.
func (c *certainty) ownCandidates(s *slots, duplicatesLogged bool) iter.Seq[*Table] {
	return func(yield func(*Table) bool) {
		for _, table := range s.tables {
			if (!duplicatesLogged || table == s.Active || table.mayBeLive() || c.unexplained) && !yield(table) {
				return
			}
		}
	}
}
