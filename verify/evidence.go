package verify

import (
	"errors"

	"github.com/imaflow/imaflow/verify/internal/pcr"
	"github.com/imaflow/imaflow/verify/internal/quote"
)

// ErrSwapped is ParseSignature's error for a file that holds a quote.
var ErrSwapped = errors.New("it is the quote, not its signature")

// ParseQuote returns the TPMS_ATTEST in a file: as it is, after its size, in hex or base64, or in
// what tpm2_quote prints. An error means that the file was damaged or is something else. A quote
// that looks edited is returned, and then fails as a forgery.
func ParseQuote(file []byte) ([]byte, error) { return quote.ReadMessage(file) }

// ParseSignature does the same for the quote's signature.
func ParseSignature(file []byte) ([]byte, error) {
	if _, err := quote.ReadMessage(file); err == nil {
		return nil, ErrSwapped
	}
	return quote.ReadSignature(file)
}

// ParseNonce reads hex digits, with or without spaces, colons and 0x. It returns nil if there are none.
func ParseNonce(text string) ([]byte, error) { return quote.ParseNonce(text) }

// ParsePCRValues is like the function of that name. It also takes bare values, one after another,
// since the quote says which PCRs they are.
func (e *Evidence) ParsePCRValues(file []byte) (PCRValues, error) {
	return pcr.ParseQuotedValues(file, quote.Selections(e.Quote))
}

// ComparedBanks returns the banks in which a log is compared with the evidence: those of the quote,
// or without one those of the values.
func (e *Evidence) ComparedBanks() (banks Banks) {
	if e.Quote != nil {
		return e.Banks()
	}
	for _, value := range e.PCRValues {
		if pcr.Slot(value.Bank) >= 0 {
			banks = banks.With(value.Bank)
		}
	}
	return banks
}
