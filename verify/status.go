package verify

import (
	"time"

	"github.com/imaflow/imaflow/verify/internal/attest"
)

// Status sums up a host in a word.
type Status string

// The statuses of a host.
const (
	// Attested: a quote covers every record received.
	Attested = Status(attest.Attested)
	// Pending: records, or a host that was silent, wait for a quote that is not overdue.
	Pending = Status(attest.Pending)
	// Unattested: that quote is overdue, or the host cannot give one that counts.
	Unattested = Status(attest.Unattested)
	// Broken: the log has a gap or does not match, until the host sends it again.
	Broken = Status(attest.Broken)
	// Silent: the host has stopped sending.
	Silent = Status(attest.Silent)
)

// HostStatus is a host's row.
type HostStatus struct {
	Host string
	// Version rises with every change, and is the same in every processor that has
	// applied the same messages. The highest version of a row or checkpoint is the right one.
	Version uint64

	// BootID to Doubtful describe the newest stream that a quote has vouched for, or the newest
	// of all until one has. A boot id that is merely claimed replaces nothing.
	BootID          string
	Generation      uint32
	Stream          uint64
	Records         uint64
	AttestedRecords uint64
	// Doubtful has a bit for each PCR whose devices are not certain, whatever their rows say.
	Doubtful uint64

	// PendingBootID is a newer boot that no quote has vouched for yet.
	PendingBootID string
	Status        Status
	LastSeen      time.Time
	// LastQuote is zero until a quote has attested.
	LastQuote time.Time
	Fresh     bool
	// KeySource is "ek", "enrolled" (a key file), "first-use" or empty.
	KeySource      string
	KeyFingerprint string

	// Position is that of the last message applied.
	Position Position
	// Deadline is when Engine.Tick next has work for this host; zero for never.
	Deadline time.Time
}

func statusOf(s *attest.HostStatus) HostStatus {
	return HostStatus{
		Host: s.Host, Version: s.Version, BootID: s.BootID, Generation: s.Generation, Stream: s.Stream,
		Records: s.Records, AttestedRecords: s.AttestedRecords, Doubtful: s.Doubtful, PendingBootID: s.PendingBootID,
		Status: Status(s.Status), LastSeen: s.LastSeen, LastQuote: s.LastQuote, Fresh: s.Fresh,
		KeySource: s.KeySource, KeyFingerprint: s.KeyFingerprint, Position: Position(s.Position), Deadline: s.Deadline,
	}
}
