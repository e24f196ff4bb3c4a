package attest

import (
	"encoding/hex"
	"time"

	"github.com/imaflow/imaflow/verify/internal/millis"
	"github.com/imaflow/imaflow/verify/internal/pcr"
)

// Status sums up a host in a word.
type Status string

// The statuses of a host.
const (
	// Attested: a quote covers every record received.
	Attested Status = "attested"
	// Pending: records, or a host that was silent, wait for a quote that is not overdue.
	Pending Status = "pending"
	// Unattested: that quote is overdue, or the host cannot give one that counts.
	Unattested Status = "unattested"
	// Broken: the log has a gap or does not match, until the host sends it again.
	Broken Status = "broken"
	// Silent: the host has stopped sending.
	Silent Status = "silent"
)

// HostStatus is described at verify.HostStatus.
type HostStatus struct {
	Host    string
	Version uint64

	BootID          string
	Generation      uint32
	Stream          uint64
	Records         uint64
	AttestedRecords uint64
	Doubtful        uint64

	PendingBootID  string
	Status         Status
	LastSeen       time.Time
	LastQuote      time.Time
	Fresh          bool
	KeySource      string
	KeyFingerprint string

	Position Position
	Deadline time.Time
}

// Status returns the host's row. doubts gives the PCRs of a stream whose devices cannot be certain.
func (h *Host) Status(doubts func(*Stream) uint64) HostStatus {
	status := HostStatus{
		Host: h.id, Version: h.version, Status: h.status(),
		LastSeen: h.lastSeen.UTC(), LastQuote: h.lastQuote.UTC(), Deadline: h.deadline.UTC(),
	}
	if h.lastSeen == 0 {
		// No message could be used, which starts no deadline for silence. They were still seen.
		for _, p := range h.positions {
			if seen := p.time.UTC(); seen.After(status.LastSeen) {
				status.LastSeen = seen
			}
		}
	}
	if h.lastSeen == 0 {
		// Every message was rejected, or there has been none.
		status.LastSeen = millis.Time(h.version >> tickBits).UTC()
	}
	if h.unheard() {
		status.LastSeen, status.Position = time.Time{}, Position{Partition: h.home}
	}
	status.Fresh = h.fresh && (status.Status == Attested || status.Status == Pending && h.current == h.proven)
	if len(h.positions) > 0 {
		status.Position = h.positions[len(h.positions)-1].Position
	}
	shown := h.current
	if h.proven != nil {
		shown = h.proven
		if h.signerText == "" {
			h.signerText = hex.EncodeToString(h.signer[:])
		}
		status.KeySource, status.KeyFingerprint = "first-use", h.signerText
		if h.signerEnrolled {
			status.KeySource = "enrolled"
		}
		if e := h.enrolment(); e != nil && e.signer != "" {
			status.KeySource, status.KeyFingerprint = "ek", e.signer
		}
		if h.current.bootID != shown.bootID {
			status.PendingBootID = h.current.bootID
		}
	}
	if shown != nil {
		status.BootID, status.Generation, status.Stream = shown.bootID, shown.generation, shown.id
		status.Records, status.AttestedRecords = shown.next-1, shown.Replay.Attested()
		status.Doubtful = doubts(shown)
		if shown != h.current {
			// What it says held at its last quote, and the host has since claimed to have moved on.
			status.Doubtful = pcr.All
		}
	}
	return status
}

func (h *Host) status() Status {
	s := h.current
	switch {
	case h.silent:
		return Silent
	case s == nil:
		return Unattested
	case s.Broken():
		return Broken
	case h.overdue || s.cannotAttest:
		return Unattested
	case s != h.proven || !s.Covered() || h.returned:
		return Pending
	default:
		return Attested
	}
}
