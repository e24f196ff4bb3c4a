package boots

import (
	"bytes"
	"crypto"
	"fmt"
	"math/bits"
	"slices"

	"github.com/imaflow/imaflow/verify/internal/anomaly"
	"github.com/imaflow/imaflow/verify/internal/attest"
	"github.com/imaflow/imaflow/verify/internal/boot"
	"github.com/imaflow/imaflow/verify/internal/pcr"
)

// checkLoneQuote returns the values that a quote signs, where no IMA log is given for the core to
// match it with. If it signs none that are known, it says why.
func checkLoneQuote(v *attest.Visit, claim boot.Claim) (values pcr.Values, proven bool) {
	q := &v.Quote
	switch {
	case q.Err != nil:
		v.Raise(q.Invalid())
		return nil, false
	case q.Key == nil:
		v.Raise(attest.KeyNotGiven)
		return nil, false
	}
	values, missing := selectedValues(q.Claim.Selections, v.Batch.PCRValues, claim)
	q.Claim.Values = values
	switch _, proven = q.Claim.CheckValues(); {
	case proven:
		if q.Claim.Hash == crypto.SHA1 || !slices.ContainsFunc(values, func(v pcr.Value) bool { return v.Bank != crypto.SHA1 }) {
			v.Raise(attest.RestsOnSHA1)
		}
	case missing != nil:
		v.Raise(anomaly.Cause{
			Kind: anomaly.Unattested,
			Message: fmt.Sprintf("The firmware log alone does not replay to the quote, and the value of %s PCR %d was not given. Give the values of the quoted PCRs (pcr-values).",
				pcr.Name(missing.Bank), missing.Index),
		})
	default:
		v.Raise(anomaly.Cause{
			Kind:    anomaly.PCRMismatch,
			Message: "The PCR values given are not those that were quoted, so nothing is attested. Take them from the quote itself (tpm2_quote -o); if they are, they were changed.",
		})
	}
	return values, proven
}

// selectedValues returns a value for each selected register: the given one, or else what it holds
// if only the log's events have happened. missing is one that was not given: IMA's if so, which no
// firmware log can account for.
func selectedValues(selections []pcr.Selection, given pcr.Values, claim boot.Claim) (values pcr.Values, missing *pcr.Value) {
	// These start as ones, and only a dynamic launch resets them.
	const firstDynamic, lastDynamic = 17, 22
	for _, selection := range selections {
		at := slices.IndexFunc(claim, func(b *boot.Boot) bool { return b.Bank == selection.Bank })
		for rest := selection.PCRs; rest != 0; rest &= rest - 1 {
			value := pcr.Value{Bank: selection.Bank, Index: uint32(bits.TrailingZeros64(rest))}
			if value.Value = given.Find(value.Bank, value.Index); value.Value == nil && (missing == nil || value.Index == pcr.IMA) {
				missing = &value
			}
			switch {
			case value.Value != nil:
			case at >= 0 && value.Index < 16 && boot.AllPCRs.Has(1<<value.Index):
				value.Value = []byte(claim[at].Values[value.Index])
			case value.Index >= firstDynamic && value.Index <= lastDynamic:
				value.Value = bytes.Repeat([]byte{0xff}, value.Bank.Size())
			default:
				value.Value = make([]byte, value.Bank.Size())
			}
			values = append(values, value)
		}
	}
	return values, missing
}
