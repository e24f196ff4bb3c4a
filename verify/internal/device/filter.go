package device

// A filter is a Bloom filter of keys. Its length is zero or a power of two.
type filter []byte

const filterBits = 3

func (f filter) bits(key uint64) [filterBits]uint64 {
	mask := uint64(len(f)*8 - 1)
	return [...]uint64{key & mask, key >> 21 & mask, key >> 42 & mask}
}

// add gives an empty filter that size first.
func (f *filter) add(size int, key uint64) {
	if *f == nil {
		*f = make(filter, size)
	}
	for _, bit := range f.bits(key) {
		(*f)[bit/8] |= 1 << (bit % 8)
	}
}

// prefetch readies the first n of a key's bits.
func (f filter) prefetch(key uint64, n int) {
	for bits, i := f.bits(key), 0; len(f) > 0 && i < n; i++ {
		prefetch(f[bits[i]/8:][:1])
	}
}

func (f filter) has(key uint64) bool {
	if len(f) == 0 {
		return false
	}
	for _, bit := range f.bits(key) {
		if f[bit/8]&(1<<(bit%8)) == 0 {
			return false
		}
	}
	return true
}
