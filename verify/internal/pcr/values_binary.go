package pcr

import (
	"crypto/sha512"
	"errors"
	"fmt"
	"math/bits"
	"slices"

	"golang.org/x/crypto/cryptobyte"
)

// pcClientCount is the number of registers in a PC's TPM, which tpm2_pcrread reads by default.
const pcClientCount = 24

// parseBinary reads the three forms of tpm2_quote -F.
func parseBinary(data []byte, quoted []Selection) (Values, error) {
	if isQuoteOutput(data) {
		return parseQuoteOutput(data)
	}
	if values, ok := parseMarshaled(data); ok {
		return values, nil
	}
	return parsePlain(data, quoted)
}

// parseMarshaled reads what the serialized form holds, in the TPM's own encoding.
func parseMarshaled(in cryptobyte.String) (values Values, ok bool) {
	var banks, lists uint32
	if !in.ReadUint32(&banks) || banks == 0 || banks > selectionEntries {
		return nil, false
	}
	selections := make([]Selection, banks)
	for i := range selections {
		if selections[i], _, ok = ReadSelection(&in); !ok {
			return nil, false
		}
	}
	ok = in.ReadUint32(&lists)
	var digests [][]byte
	for ; ok && lists > 0; lists-- {
		var count uint32
		for ok = in.ReadUint32(&count); ok && count > 0; count-- {
			var digest cryptobyte.String
			ok = in.ReadUint16LengthPrefixed(&digest)
			digests = append(digests, digest)
		}
	}
	if !ok || !in.Empty() {
		return nil, false
	}
	values, err := assign(selections, digests)
	return values, err == nil
}

// ReadSelection reads a TPMS_PCR_SELECTION. Its Bank is zero if the algorithm cannot be replayed.
func ReadSelection(in *cryptobyte.String) (selection Selection, algorithm uint16, ok bool) {
	var bitmap cryptobyte.String
	if !in.ReadUint16(&algorithm) || !in.ReadUint8LengthPrefixed(&bitmap) || len(bitmap) > Count/8 {
		return selection, 0, false
	}
	selection.Bank = OfAlgorithm(algorithm)
	for i, set := range bitmap {
		selection.PCRs |= uint64(set) << (8 * i)
	}
	return selection, algorithm, true
}

// assign gives each selected register the next digest.
func assign(selections []Selection, digests [][]byte) (values Values, err error) {
	for _, selection := range selections {
		for rest := selection.PCRs; rest != 0; rest &= rest - 1 {
			if len(digests) == 0 {
				return nil, errors.New("tpm2_quote's PCR file selects more PCRs than it has values")
			}
			if selection.Bank != 0 {
				if err := values.addBytes(selection.Bank, lowest(rest), slices.Clone(digests[0])); err != nil {
					return nil, err
				}
			}
			digests = digests[1:]
		}
	}
	return values, nil
}

// parsePlain reads values that follow each other with nothing to say whose they are. They are the
// quote's own, or all of its banks', if their size is right. One alone is PCR 10.
func parsePlain(data []byte, quoted []Selection) (Values, error) {
	whole := slices.Clone(quoted)
	for i := range whole {
		whole[i].PCRs = 1<<pcClientCount - 1
	}
	for _, selections := range [...][]Selection{quoted, whole} {
		if len(data) == 0 || sizeOf(selections) != len(data) {
			continue
		}
		var digests [][]byte
		for _, selection := range selections {
			for range bits.OnesCount64(selection.PCRs) {
				digests, data = append(digests, data[:selection.Bank.Size()]), data[selection.Bank.Size():]
			}
		}
		return assign(selections, digests)
	}
	// The size of a SHA-512 value is also that of two in SHA-256.
	if bank := OfSize(len(data)); bank != 0 && len(data) != sha512.Size {
		return Values{{Bank: bank, Index: IMA, Value: slices.Clone(data)}}, nil
	}
	const advice = "write it with tpm2_quote -o, or save what tpm2_pcrread prints"
	if len(quoted) == 0 {
		return nil, errors.New("binary data or bare digests, and no quote to say which PCRs they are: " + advice)
	}
	return nil, fmt.Errorf("binary data or bare digests of %d bytes, where the PCRs of the quote take %d: %s", len(data), sizeOf(quoted), advice)
}

func sizeOf(selections []Selection) (size int) {
	for _, selection := range selections {
		size += bits.OnesCount64(selection.PCRs) * selection.Bank.Size()
	}
	return size
}
