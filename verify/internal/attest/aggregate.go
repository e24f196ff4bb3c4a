package attest

import (
	"bytes"
	"crypto"
	"crypto/sha512"
	"strconv"

	"github.com/imaflow/imaflow/verify/internal/anomaly"
	"github.com/imaflow/imaflow/verify/internal/finding"
	"github.com/imaflow/imaflow/verify/internal/pcr"
)

// An aggregate is a boot_aggregate that waits for a quote of the PCRs that it hashes.
type aggregate struct {
	record uint64
	bank   crypto.Hash
	digest []byte
	// differs is set only during the visit whose quote shows that.
	differs bool
}

// isAggregate reports whether a record is the one that every kernel logs first. A file can
// pass for a legacy one, whose name may lose its directory, and kexec never keeps such logs.
func (v *Visit) isAggregate(i int) bool {
	record, content := &v.Records.List[i], &v.Records.Facts[i].Content
	return string(content.Name) == "boot_aggregate" && !record.Violation && len(content.Buffer) == 0 &&
		(v.Records.First+uint64(i) == 1 || !content.Legacy && record.PCR == pcr.IMA)
}

// isVoidAggregate reports whether a record is what old kernels log first when they find no TPM:
// boot_aggregate, marked as a violation.
func (v *Visit) isVoidAggregate(i int) bool {
	content := &v.Records.Facts[i].Content
	return v.Records.First+uint64(i) == 1 && v.Records.List[i].Violation && string(content.Name) == "boot_aggregate" && isZero(content.Digest)
}

// readAggregates notes how the log starts, before its quote is judged.
func (v *Visit) readAggregates() {
	s := v.Stream
	for i := range v.Records.List {
		number := v.Records.First + uint64(i)
		if !v.isAggregate(i) && !v.isVoidAggregate(i) {
			s.excerpt = s.excerpt || number == 1
			continue
		}
		facts := &v.Records.Facts[i]
		content := &facts.Content
		facts.Aggregate = facts.DigestOK() && !v.Records.List[i].Violation
		if !facts.DigestOK() || len(content.Digest) == 0 {
			continue
		}
		switch zero := isZero(content.Digest); {
		case !zero && s.aggregate.bank == 0:
			// Any user can have a file logged under this name, so a later one displaces none that waits.
			s.aggregate = aggregate{record: number, bank: pcr.OfSize(len(content.Digest)), digest: bytes.Clone(content.Digest)}
		case zero && number == 1:
			s.noTPM, s.cannotAttest = true, true
			v.reportNoTPM()
		}
	}
}

func (v *Visit) reportNoTPM() {
	f := anomaly.Cause{
		Kind: anomaly.NoTPM, Record: 1,
		Message: "The kernel found no TPM when IMA started, so nothing in this boot can be attested. Enable the TPM and build its driver into the kernel.",
	}
	// This claim stands in for the alert that quotes have stopped, and anyone can make it.
	if v.Host.proven != nil {
		f.Severity, f.Message = anomaly.High, f.Message+" The host has quoted before: if its TPM was not disabled, investigate it."
	}
	v.Raise(f)
}

// checkAggregate compares boot_aggregate with the PCRs of the quote just matched, if it has them.
// A difference waits for the appraisers, since the firmware log may explain it.
func (v *Visit) checkAggregate(matched uint64) {
	a := &v.Stream.aggregate
	if a.bank == 0 || a.record > matched {
		return
	}
	// Kernels hash PCRs 0-7, and since 5.8 also 8 and 9 unless the hash is SHA-1.
	const short, long = 8, 10
	var values []byte
	var sum [sha512.Size]byte
	for index := range uint32(long) {
		value := v.engine.matcher.Value(a.bank, index)
		if value == nil {
			return
		}
		values = append(values, value...)
		count := index + 1
		if (count == short || count == long) && bytes.Equal(pcr.Sum(a.bank, &sum, values), a.digest) {
			*a = aggregate{}
			return
		}
		if count == short && a.bank == crypto.SHA1 {
			break
		}
	}
	a.differs = true
}

// ExplainAggregate says that a proven firmware log replays to the boot_aggregate of record 1, which
// has that digest. The PCRs have then only moved on since IMA started.
func (v *Visit) ExplainAggregate(digest []byte) {
	s := v.Stream
	if bytes.Equal(s.aggregate.digest, digest) {
		s.aggregate = aggregate{}
	}
	v.Host.Findings.Settle(0, func(_ *finding.Case, e *finding.Entry) finding.Outcome {
		if e.Kind == anomaly.BootAggregateMismatch && e.Record == 1 && !e.Merged && s.Holds(e) {
			return finding.NoBreach
		}
		return finding.Unchanged
	})
}

// reportAggregate reports a difference that nothing has explained.
func (v *Visit) reportAggregate() {
	a := &v.Stream.aggregate
	if !a.differs {
		return
	}
	v.Raise(anomaly.Cause{
		Kind: anomaly.BootAggregateMismatch, Record: a.record, InPCR: true, PCR: pcr.IMA, Evidence: strconv.FormatUint(a.record, 10),
		Message: "boot_aggregate is not the hash of the quoted boot PCRs. Something extended them after IMA started, as systemd does; the firmware log can show that the boot itself was sound.",
	})
	*a = aggregate{}
}
