package finding

import (
	"crypto/sha256"
	"encoding/binary"

	"github.com/imaflow/imaflow/verify/internal/anomaly"
	"github.com/imaflow/imaflow/verify/internal/millis"
	"github.com/imaflow/imaflow/verify/internal/pcr"
)

// A Basis is what an entry rests on. It decides what can take the entry away.
type Basis uint8

// The bases. Checkpoints store these numbers.
const (
	// Lasting is a condition, such as silence. Whoever reported it says when it has ended.
	Lasting Basis = iota
	// Claimed is what anyone could have sent. A quote over a later beacon disproves it.
	Claimed
	// InLog is a part of a stream that no quote covers, such as a record's label. It is disproved
	// like a claim, but only by a quote of another stream.
	InLog
	// Unquoted is a record that waits for its quote. It becomes Attested, or is disproved like InLog.
	Unquoted
	// Attested is what a quote has covered. It lasts until a reboot, unless its reporter withdraws it.
	Attested
)

// A Boot tells one run of a TPM from another.
type Boot struct {
	// Signer is the start of the fingerprint of the key that quoted it.
	Signer uint64
	Resets uint32
}

// After compares by difference, since a TPM may add a secret constant to its counters.
func (b Boot) After(other Boot) bool {
	return b.Signer != other.Signer || int32(b.Resets-other.Resets) > 0
}

// An Entry is one piece of evidence for a finding.
type Entry struct {
	// Owner is the tag of the appraiser that reported it, or zero for the core.
	Owner    uint8
	Kind     anomaly.Kind
	Severity anomaly.Severity
	Basis    Basis
	// Stream is zero once that stream is no longer followed. PCRs has a bit for the record's PCR.
	Stream, Record, PCRs uint64
	// Boot is set for an attested entry.
	Boot Boot
	// Seen is when it was last reported.
	Seen millis.Time
	// Evidence identifies what was found. A waiver covers these.
	Evidence uint64
	// Kept is what its owner needs to judge it again. It is nil if there was none, or no room.
	Kept []byte
	// Merged means that it stands for several pieces of evidence.
	Merged bool
	// Gone means that the log says that the cause has gone.
	Gone bool

	Message, Found, Wanted string
}

// Serious reports whether it keeps its host from being trusted.
func (e *Entry) Serious() bool { return e.Severity.AtLeast(anomaly.High) }

// Damning reports whether it makes its host untrusted.
func (e *Entry) Damning() bool {
	class := e.Kind.Class()
	return e.Serious() && (class == anomaly.ClassTamper || class == anomaly.ClassPolicy)
}

// worseThan orders entries by their effect on the verdict, then by severity, then by whether they still hold.
func (e *Entry) worseThan(other *Entry) bool {
	switch {
	case e.Damning() != other.Damning():
		return e.Damning()
	case e.Severity != other.Severity:
		return e.Severity.AtLeast(other.Severity)
	default:
		return other.Gone && !e.Gone
	}
}

// sharesFate reports whether two entries are taken away by the same proof and have the same effect.
func (e *Entry) sharesFate(other *Entry) bool {
	const ima = 1 << pcr.IMA
	return e.Owner == other.Owner && e.Basis == other.Basis && e.Stream == other.Stream && e.PCRs&ima == other.PCRs&ima &&
		e.Severity == other.Severity && e.Damning() == other.Damning()
}

// absorb makes e stand for an entry that shares its fate too. Neither can then be judged again.
func (e *Entry) absorb(other *Entry) {
	e.Evidence = mix(e.Evidence, other.Evidence)
	e.Record, e.PCRs, e.Seen = min(e.Record, other.Record), e.PCRs|other.PCRs, max(e.Seen, other.Seen)
	e.Kept, e.Merged, e.Gone = nil, true, false
	if other.Boot.After(e.Boot) {
		e.Boot = other.Boot
	}
}

// mix makes one piece of evidence of two. A host must not be able to find others that lead back to what was waived.
func mix(a, b uint64) uint64 {
	sum := sha256.Sum256(binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, a), b))
	return binary.BigEndian.Uint64(sum[:])
}

// entryOverhead is about what an entry or a finding takes besides its text.
const entryOverhead = 160

func (e *Entry) size() int {
	return entryOverhead + len(e.Kept) + len(e.Message) + len(e.Found) + len(e.Wanted)
}
