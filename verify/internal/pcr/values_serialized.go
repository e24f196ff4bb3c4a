package pcr

import (
	"encoding/binary"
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
	selections := make([]Selection, binary.LittleEndian.Uint32(data))
	for i := range selections {
		entry := data[4+i*selectionEntry:]
		selections[i] = Selection{
			Bank: OfAlgorithm(binary.LittleEndian.Uint16(entry)),
			PCRs: uint64(binary.LittleEndian.Uint32(entry[3:])) & (1<<(8*min(entry[2], 4)) - 1),
		}
	}
	return assign(selections, digests)
}
