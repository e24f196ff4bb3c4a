package multihash_test

import (
	"crypto"
	"fmt"

	"github.com/imaflow/imaflow/verify/multihash"
)

// Hash two records, then extend a fresh PCR with both digests.
func Example() {
	var h multihash.Hasher
	records := [][]byte{[]byte("abc"), []byte("def")}
	digests := make([]byte, len(records)*crypto.SHA1.Size())
	h.Sum(crypto.SHA1, digests, records)
	fmt.Printf("first digest %x\n", digests[:20])

	pcr := multihash.Chain{Start: make([]byte, 20), Digests: digests, Values: digests}
	h.Extend(crypto.SHA1, []multihash.Chain{pcr})
	fmt.Printf("final value  %x\n", pcr.Values[20:])
	// Output:
	// first digest a9993e364706816aba3e25717850c26c9cd0d89d
	// final value  a2b3aa62ce5701698c5fd31333531079c47f5faf
}
