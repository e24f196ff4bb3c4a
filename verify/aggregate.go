package verify

import (
	"bytes"
	"crypto"
	"crypto/sha256"
	"crypto/sha512"
	"encoding/binary"

	"github.com/imaflow/imaflow/decode"
	"github.com/imaflow/imaflow/verify/internal/pcr"
)

// isAggregate reports whether a record is the one that every kernel logs first. A file can
// pass for a legacy one, whose name may lose its directory, and kexec never keeps such logs.
func (j *job) isAggregate(i int) bool {
	record, content := &j.records[i], &j.facts[i].content
	return string(content.Name) == "boot_aggregate" && !record.Violation && len(content.Buffer) == 0 &&
		(j.first+uint64(i) == 1 || !content.Legacy && record.PCR == pcr.IMA)
}

// isVoidAggregate reports whether a record is what old kernels log first when they find no TPM:
// boot_aggregate, marked as a violation.
func (j *job) isVoidAggregate(i int) bool {
	content := &j.facts[i].content
	return j.first+uint64(i) == 1 && j.records[i].Violation && string(content.Name) == "boot_aggregate" && isZero(content.Digest)
}

// readAggregates notes how the log starts, before its quote is judged.
func (j *job) readAggregates() {
	s := j.stream
	for i := range j.records {
		number := j.first + uint64(i)
		if !j.isAggregate(i) && !j.isVoidAggregate(i) {
			s.excerpt = s.excerpt || number == 1
			continue
		}
		content := &j.facts[i].content
		if j.facts[i].flaw != flawless || len(content.Digest) == 0 {
			continue
		}
		if !isZero(content.Digest) {
			s.aggregate = aggregate{record: number, bank: pcr.OfSize(len(content.Digest)), digest: bytes.Clone(content.Digest)}
		} else if number == 1 {
			s.noTPM, s.cannotAttest = true, true
			j.reportNoTPM()
		}
	}
}

// startKernel applies a boot_aggregate. One after the first means kexec, which ends every device.
//
// Any user can have a file logged under that name, by making its path too long. But a kernel
// drops a repeat of its own boot_aggregate, so only an equal one proves that another has started.
func (j *job) startKernel(record *decode.Record, number uint64) {
	e, s := j.engine, j.stream
	sum := sha256.Sum256(record.Data)
	id := binary.BigEndian.Uint64(sum[:])
	proven := id == s.kernel
	if s.kernel = id; number == 1 {
		return
	}
	j.reportDevices()
	for _, t := range s.trackers {
		e.event.PCR = t.pcr
		t.Restart(&e.devices, number, proven)
		j.reportChanged(t)
	}
	if proven {
		s.doubtful = 0
	}
	// Nothing proves on which side of this record the events of other PCRs belong.
	s.doubtful |= allPCRs &^ (1 << pcr.IMA)
	s.lastChange, s.rulesDue, s.opened = number, true, j.now
}

func (j *job) reportNoTPM() {
	f := finding{
		kind: noTPM, record: 1,
		message: "The kernel found no TPM when IMA started, so nothing in this boot can be attested. Enable the TPM and build its driver into the kernel.",
	}
	// This claim stands in for the alert that quotes have stopped, and anyone can make it.
	if j.host.proven != nil {
		f.severity, f.message = High, f.message+" The host has quoted before: if its TPM was not disabled, investigate it."
	}
	j.raise(f)
}

// checkAggregate compares boot_aggregate with the PCRs of the quote just matched, if it has them.
func (j *job) checkAggregate(matched uint64) {
	a := &j.stream.aggregate
	if a.bank == 0 || a.record > matched {
		return
	}
	// Kernels hash PCRs 0-7, and since 5.8 also 8 and 9 unless the hash is SHA-1.
	const short, long = 8, 10
	var values []byte
	var sum [sha512.Size]byte
	for index := range uint32(long) {
		value := j.engine.matcher.Value(a.bank, index)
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
	j.raise(finding{
		kind: bootAggregateMismatch, record: a.record, inPCR: true, pcr: pcr.IMA,
		message: "boot_aggregate is not the hash of the quoted boot PCRs. Something extended them after IMA started; check that it was meant to.",
	})
	*a = aggregate{}
}
