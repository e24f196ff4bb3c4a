package pcr

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
)

// tpm2_quote -o writes C structures as they lie in memory: a TPML_PCR_SELECTION, a count,
// and that many TPML_DIGEST of eight values each.
const (
	selectionEntries = 16
	selectionEntry   = 8
	selectionSize    = 4 + selectionEntries*selectionEntry
	digestsPerList   = 8
	digestEntry      = 2 + 64
	digestListSize   = 4 + digestsPerList*digestEntry
	listsOffset      = selectionSize + 4
)

func isQuoteOutput(data []byte) bool {
	if len(data) < listsOffset {
		return false
	}
	banks := binary.LittleEndian.Uint32(data)
	return banks >= 1 && banks <= selectionEntries
}

func parseQuoteOutput(data []byte) (Values, error) {
	lists := int(binary.LittleEndian.Uint32(data[selectionSize:]))
	if want := listsOffset + lists*digestListSize; len(data) != want {
		return nil, fmt.Errorf("tpm2_quote's PCR file has %d bytes where its header promises %d", len(data), want)
	}
	var digests [][]byte
	for list := range slices.Chunk(data[listsOffset:], digestListSize) {
		for i := range min(binary.LittleEndian.Uint32(list), digestsPerList) {
			entry := list[4+i*digestEntry:][:digestEntry]
			digests = append(digests, entry[2:][:min(binary.LittleEndian.Uint16(entry), digestEntry-2)])
		}
	}
	var values Values
	for i := range binary.LittleEndian.Uint32(data) {
		entry := data[4+i*selectionEntry:]
		bank := OfAlgorithm(binary.LittleEndian.Uint16(entry))
		selected := uint64(binary.LittleEndian.Uint32(entry[3:])) & (1<<(8*min(entry[2], 4)) - 1)
		for ; selected != 0; selected &= selected - 1 {
			if len(digests) == 0 {
				return nil, errors.New("tpm2_quote's PCR file selects more PCRs than it has values")
			}
			if bank != 0 {
				if err := values.addBytes(bank, lowest(selected), slices.Clone(digests[0])); err != nil {
					return nil, err
				}
			}
			digests = digests[1:]
		}
	}
	return values, nil
}
