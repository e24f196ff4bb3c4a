package wholelog

import (
	"bytes"
	"crypto"
	"slices"

	"github.com/imaflow/imaflow/verify/internal/anomaly"
	"github.com/imaflow/imaflow/verify/internal/attest"
	"github.com/imaflow/imaflow/verify/internal/pcr"
)

// evidence is the quote and the expected values, which any part of the log may reach.
type evidence struct {
	visit *attest.Visit
	// banks are those of the quote and the values.
	banks pcr.Banks
	// awaiting: the quote has yet to match. lastTry is how it last failed to.
	awaiting bool
	lastTry  pcr.Match
	// expected holds the banks of the values that have yet to match.
	expected pcr.Banks
	// registers is how many the log had named at the end of the last part.
	registers int
	matched   uint64
}

func (e *evidence) init(v *attest.Visit) {
	e.visit = v
	for _, value := range v.Batch.PCRValues {
		if slices.Contains(pcr.Hashes[:], value.Bank) {
			e.expected = e.expected.With(value.Bank)
		}
	}
	if e.awaiting = v.Batch.Quote != nil && v.Quote.Err == nil; e.awaiting {
		e.banks = v.Quote.Banks()
		e.expected &^= e.banks
	}
	e.banks |= e.expected
}

// try compares the evidence with the log so far. It returns a proof if the quote now attests.
func (e *evidence) try(s *attest.Stream) *attest.Proof {
	e.visit.Stream = s
	e.reopen()
	e.matchExpected()
	if !e.awaiting {
		return nil
	}
	q := &e.visit.Quote
	if e.lastTry = q.Match(); !e.lastTry.Found {
		return nil
	}
	e.awaiting, e.matched = false, e.lastTry.Records
	if q.Key == nil {
		e.visit.LearnFrom(e.lastTry)
	} else if q.Admits() {
		return q.Settle(e.lastTry)
	}
	return nil
}

// reopen compares the evidence anew when the log names a PCR for which a given value has stood in.
func (e *evidence) reopen() {
	v := e.visit
	registers := v.Stream.Replay.Registers()
	for _, value := range v.Batch.PCRValues {
		isNew := slices.ContainsFunc(registers[e.registers:], func(r pcr.Register) bool { return r.Index == value.Index })
		switch {
		case !isNew || isZero(value.Value) || pcr.Slot(value.Bank) < 0:
		case v.Batch.Quote == nil:
			e.expected = e.expected.With(value.Bank)
		case e.lastTry.Found && e.lastTry.Zeroed&(1<<value.Index) == 0 && v.Quote.Selects(value.Index, pcr.Banks(0).With(value.Bank)):
			e.awaiting = true
		}
	}
	e.registers = len(registers)
}

// matchExpected compares each bank's values on their own. Beside a quote they only settle how
// the banks that it leaves out were extended.
func (e *evidence) matchExpected() {
	v := e.visit
	for _, bank := range pcr.Hashes {
		if !e.expected.Has(bank) {
			continue
		}
		claim := e.expectation(bank)
		match := v.Match(&claim)
		if !match.Found {
			continue
		}
		v.LearnFrom(match)
		e.expected &^= pcr.Banks(0).With(bank)
		if v.Batch.Quote == nil {
			e.matched = max(e.matched, match.Records)
			if match.Padded != 0 {
				v.Quote.ReportPadded(match.Padded)
			}
		}
	}
}

// expectation is the claim that the given values make about the registers that the log names.
func (e *evidence) expectation(bank crypto.Hash) pcr.Claim {
	values, selection := e.visit.Batch.PCRValues, pcr.Selection{Bank: bank}
	for _, register := range e.visit.Stream.Replay.Registers() {
		if values.Find(bank, register.Index) != nil {
			selection.PCRs |= 1 << register.Index
		}
	}
	return pcr.Claim{Selections: []pcr.Selection{selection}, Values: values}
}

// conclude says why the quote or the expected values never matched.
func (e *evidence) conclude() {
	v, q := e.visit, &e.visit.Quote
	switch {
	case v.Batch.Quote == nil:
		e.concludeExpected()
	case q.Err != nil:
		q.ReportInvalid()
	case q.Key == nil:
		q.Refuse(attest.KeyNotGiven)
		if e.awaiting && q.Selects(pcr.IMA, q.Banks()) {
			q.Settle(e.lastTry)
		}
	case e.awaiting && q.Admits():
		q.Settle(e.lastTry)
	}
	if e.matched > 0 {
		v.Stream.KnownWhole()
	}
	if v.Stream.Excerpt() {
		v.RaiseOnce(anomaly.Cause{
			Kind: anomaly.LogGap, Severity: anomaly.Warning, Record: 1,
			Message: "The log does not start at boot (record 1 is not boot_aggregate), so its PCR values are not the TPM's and earlier devices are unknown. Use the whole log.",
		})
	}
}

func (e *evidence) concludeExpected() {
	v, compared := e.visit, e.matched > 0
	for _, bank := range pcr.Hashes {
		// Zeros stand for a bank that is inactive, or that a kernel with no TPM never extended.
		value := v.Batch.PCRValues.Find(bank, pcr.IMA)
		unused := value != nil && isZero(value) && (compared || v.Stream.NoTPM())
		if e.expected.Has(bank) && e.expectation(bank).Selections[0].PCRs != 0 && !unused {
			e.matched = 0
			if evidence := "the expected " + pcr.Name(bank) + " values"; value != nil && isZero(value) && e.expectation(bank).Selections[0].PCRs == 1<<pcr.IMA {
				v.ReportUnextended(evidence, pcr.Banks(0).With(bank))
			} else {
				v.ReportMismatch(evidence, "")
			}
			return
		}
	}
	if e.banks != 0 && !compared && !v.Stream.NoTPM() {
		v.Quote.CannotAttest("The expected values include no PCR that the log names, so nothing was compared. Give the value of PCR 10.")
	}
}

func isZero(value []byte) bool { return len(bytes.TrimLeft(value, "\x00")) == 0 }
