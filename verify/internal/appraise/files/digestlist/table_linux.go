package digestlist

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

const hugePage = 2 << 20

// newTable asks for huge pages. Lookups fall all over a large table, and with small pages each
// costs a walk of the page tables, which in a virtual machine takes longer than verifying the record.
func newTable(size int) []key {
	table := make([]key, size)
	bytes := unsafe.Slice((*byte)(unsafe.Pointer(&table[0])), size*int(unsafe.Sizeof(key{})))
	start := int(-uintptr(unsafe.Pointer(&table[0])) % hugePage)
	if whole := (len(bytes) - start) / hugePage * hugePage; whole > 0 {
		// Both are only advice. The second is for memory that was in use before, and so has small pages already.
		_ = unix.Madvise(bytes[start:start+whole], unix.MADV_HUGEPAGE)
		_ = unix.Madvise(bytes[start:start+whole], unix.MADV_COLLAPSE)
	}
	return table
}
