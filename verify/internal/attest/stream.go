package attest

import (
	"github.com/imaflow/imaflow/verify/internal/anomaly"
	"github.com/imaflow/imaflow/verify/internal/millis"
	"github.com/imaflow/imaflow/verify/internal/pcr"
)

// A Stream is one generation of one boot's log.
type Stream struct {
	id         uint64
	bootID     string
	generation uint32
	// branch is id until records come from another partition than the first.
	branch       uint64
	partition    int32
	pastBranches []pastBranch
	// Opened is when the boot was first heard of.
	Opened millis.Time
	// next is the number of the record expected.
	next uint64
	// Replay holds the PCRs and their watermarks. Appraisers only read it.
	Replay pcr.Replay
	// Sections holds what the appraisers have made of the records.
	Sections Sections

	// brokenAt is the first record that can never be attested, or zero.
	brokenAt uint64
	// gap: records are missing, so the replay has stopped.
	gap bool
	// resendWanted: the stream is whole, but a batch from record 1 starts the next generation.
	resendWanted bool
	nextResend   millis.Time
	// lastBad is the last record with a wrong digest.
	lastBad uint64
	// excerpt: record 1 is not boot_aggregate. noTPM: it says that there is no TPM.
	excerpt, noTPM bool
	// cannotAttest: the host's last word showed that no quote of all its records is coming.
	cannotAttest bool
	raised       anomaly.KindSet

	aggregate aggregate
	// lastQuote identifies the last quote accepted.
	lastQuote uint64
}

// BootID returns the boot id that the sender gave.
func (s *Stream) BootID() string { return s.bootID }

// Len returns the number of the last record received.
func (s *Stream) Len() uint64 { return s.next - 1 }

// Broken reports whether some record can never be attested.
func (s *Stream) Broken() bool { return s.brokenAt != 0 }

// Covered reports whether quotes cover every record received.
func (s *Stream) Covered() bool { return s.Replay.Attested() == s.Len() }

// Excerpt reports whether record 1 is not boot_aggregate.
func (s *Stream) Excerpt() bool { return s.excerpt }

// NoTPM reports whether the log says that the kernel found no TPM, and no quote has disproved that.
func (s *Stream) NoTPM() bool { return s.noTPM }

// DamagedBefore reports whether records before that one are missing or were changed.
func (s *Stream) DamagedBefore(record uint64) bool {
	return s.gap || s.lastBad != 0 && s.brokenAt < record
}

// KnownWhole notes that the log replays to expected values, so that it starts at boot whatever its first record is.
func (s *Stream) KnownWhole() { s.excerpt = false }

// breakAt ends attestation from a record on, and reports whether the stream was whole until now.
func (s *Stream) breakAt(record uint64) bool {
	if s.Broken() {
		return false
	}
	s.brokenAt = record
	return true
}

// Attestable returns the longest prefix that a quote may still attest.
func (s *Stream) Attestable() uint64 {
	if s.Broken() {
		return s.brokenAt - 1
	}
	return s.Len()
}
