package verify

import "github.com/imaflow/imaflow/verify/internal/attest"

// Status sums up a host in a word.
type Status = attest.Status

// The statuses of a host.
const (
	// Attested: a quote covers every record received.
	Attested = attest.Attested
	// Pending: records, or a host that was silent, wait for a quote that is not overdue.
	Pending = attest.Pending
	// Unattested: that quote is overdue, or the host cannot give one that counts.
	Unattested = attest.Unattested
	// Broken: the log has a gap or does not match, until the host sends it again.
	Broken = attest.Broken
	// Silent: the host has stopped sending.
	Silent = attest.Silent
)

// HostStatus is a host's row.
type HostStatus = attest.HostStatus
