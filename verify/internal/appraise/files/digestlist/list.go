// Package digestlist holds lists of file digests in a form that a whole fleet can share, and
// reads the files that such lists come in.
package digestlist

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"hash/maphash"
	"math/bits"
	"path"
	"slices"
)

// MaxEntries bounds one list.
const MaxEntries = 16_000_000

// seed is secret, so that nobody can search for a path that hashes like a listed one.
var (
	seed    = maphash.MakeSeed()
	anyPath = maphash.String(seed, "\x00any path")
)

// key is a digest folded to 256 bits, with the hash of a path mixed into its first word.
// The zero key marks an empty slot.
type key [4]uint64

func (k key) under(pathHash uint64) key { return key{k[0] ^ pathHash, k[1], k[2], k[3]} }

// spread uses every word, since a list need not hold real digests.
func (k key) spread() uint64 {
	const odd = 0x9e3779b97f4a7c15
	high, low := bits.Mul64(k[0]^(k[1]+(k[2]+k[3]*odd)*odd)*odd, odd)
	return high ^ low
}

// A Query is a digest and a path, prepared once for any number of lists.
type Query struct {
	digest key
	path   uint64
}

// Set prepares q for a digest of at most 64 bytes, and a path as the kernel logs it.
func (q *Query) Set(digest, path []byte) {
	le := binary.LittleEndian
	if len(digest) == 32 {
		q.digest = key{le.Uint64(digest), le.Uint64(digest[8:]), le.Uint64(digest[16:]), le.Uint64(digest[24:])}
	} else {
		var padded [64]byte
		copy(padded[:], digest)
		for i := range q.digest {
			q.digest[i] = le.Uint64(padded[8*i:]) ^ le.Uint64(padded[32+8*i:])*0x9e3779b97f4a7c15
		}
		q.digest[1] ^= anyPath * uint64(len(digest)+1)
	}
	// A list made inside a root directory has its paths without the first slash.
	if len(path) > 0 && path[0] == '/' {
		path = path[1:]
	}
	q.path = maphash.Bytes(seed, path)
}

// List is a set of digests, each under a path or under any. It never changes, so goroutines may
// share it. A nil List is empty.
type List struct {
	// slots is a hash table that is at most half full, so a lookup mostly reads one cache line.
	slots            []key
	count            int
	bound, unbound   bool
	paths, elsewhere []uint64
	algorithms       []string
}

// Len returns the number of distinct entries.
func (l *List) Len() int {
	if l == nil {
		return 0
	}
	return l.count
}

func (l *List) home(k key) int {
	slot, _ := bits.Mul64(k.spread(), uint64(len(l.slots)))
	return int(slot)
}

// find returns the slot that holds k, or the empty one where it belongs.
func (l *List) find(k key) (slot *key, found bool) {
	for i := l.home(k); ; i++ {
		if i == len(l.slots) {
			i = 0
		}
		s := &l.slots[i]
		if (s[0]^k[0])|(s[1]^k[1])|(s[2]^k[2])|(s[3]^k[3]) == 0 {
			return s, true
		}
		if s[0]|s[1]|s[2]|s[3] == 0 {
			return s, false
		}
	}
}

// Has reports whether the digest is listed under the path, or under any path.
func (l *List) Has(q *Query) (found bool) {
	if l == nil {
		return false
	}
	if l.bound {
		_, found = l.find(q.digest.under(q.path))
	}
	if !found && l.unbound {
		_, found = l.find(q.digest.under(anyPath))
	}
	return found
}

// Warm reads the slots that Has will want, so that their cache misses overlap. The caller must
// store the result, or the compiler may drop the reads.
func (l *List) Warm(queries []Query) (sum uint64) {
	// A small table is in the cache already.
	if l.Len() < 1<<12 {
		return 0
	}
	var homes [64]int
	for run := range slices.Chunk(queries, len(homes)) {
		for i := range run {
			pathHash := anyPath
			if l.bound {
				pathHash = run[i].path
			}
			homes[i] = l.home(run[i].digest.under(pathHash))
		}
		// With nothing between the reads, the CPU has the most of them under way at once.
		for _, home := range homes[:len(run)] {
			sum += l.slots[home][0] + l.slots[min(home+1, len(l.slots)-1)][0]
		}
	}
	return sum
}

// HasPath reports whether the path is listed with some digest. It only explains a miss.
func (l *List) HasPath(q *Query) bool { return l != nil && holds(l.paths, q.path) }

// HasElsewhere reports whether the digest is listed under some path. It only explains a miss.
func (l *List) HasElsewhere(q *Query) bool { return l != nil && holds(l.elsewhere, q.digest.spread()) }

func holds(sorted []uint64, n uint64) bool {
	_, found := slices.BinarySearch(sorted, n)
	return found
}

// Algorithms returns the names, as the kernel spells them, of the hashes that the entries use.
func (l *List) Algorithms() []string {
	if l == nil {
		return nil
	}
	return l.algorithms
}

// Covers reports whether l has every entry of old.
func (l *List) Covers(old *List) bool {
	if old.Len() == 0 || l.Len() < old.Len() {
		return old.Len() == 0
	}
	for _, k := range old.slots {
		if k == (key{}) {
			continue
		}
		if _, found := l.find(k); !found {
			return false
		}
	}
	return true
}

// builder gathers entries in chunks, which unlike a growing slice leave no garbage.
type builder struct {
	ignorePaths bool
	chunks      [][]Query
	count       int
	algorithms  []string
}

const chunkSize = 1 << 12

// add lists a digest under a path, or under any if the path is nil. It may change the path.
func (b *builder) add(algorithm string, digest, path []byte) error {
	if b.count == MaxEntries {
		return fmt.Errorf("a list may have at most %d entries", MaxEntries)
	}
	if algorithm != "" && !slices.Contains(b.algorithms, algorithm) {
		b.algorithms = append(b.algorithms, algorithm)
	}
	var q Query
	if q.Set(digest, asLogged(path)); path == nil || b.ignorePaths {
		q.path = anyPath
	}
	if b.count%chunkSize == 0 {
		b.chunks = append(b.chunks, make([]Query, 0, min(b.count+8, chunkSize)))
	}
	last := &b.chunks[len(b.chunks)-1]
	*last = append(*last, q)
	b.count++
	return nil
}

// asLogged spells a path as the kernel does: clean, and with _ for a space.
func asLogged(name []byte) []byte {
	for i, c := range name {
		if c == ' ' {
			name[i] = '_'
		}
	}
	if bytes.Contains(name, []byte("./")) || bytes.Contains(name, []byte("//")) {
		return []byte(path.Clean(string(name)))
	}
	return name
}

func (b *builder) list() *List {
	if b.count == 0 {
		return nil
	}
	l := &List{slots: newTable(2*b.count + 1), algorithms: b.algorithms}
	if !b.ignorePaths {
		l.paths, l.elsewhere = make([]uint64, 0, b.count), make([]uint64, 0, b.count)
	}
	for _, chunk := range b.chunks {
		for _, q := range chunk {
			k := q.digest.under(q.path)
			if slot, found := l.find(k); !found {
				*slot = k
				l.count++
			}
			if q.path == anyPath {
				l.unbound = true
			} else {
				l.bound, l.paths, l.elsewhere = true, append(l.paths, q.path), append(l.elsewhere, q.digest.spread())
			}
		}
	}
	slices.Sort(l.paths)
	slices.Sort(l.elsewhere)
	slices.Sort(l.algorithms)
	return l
}
