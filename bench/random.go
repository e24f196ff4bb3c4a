package bench

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"math/rand/v2"
)

// random is a small generator whose output is fixed across Go releases.
type random struct{ rand.PCG }

func newRandom(seed uint64, purpose string, index int) *random {
	sum := sha256.Sum256(fmt.Appendf(nil, "%d %s %d", seed, purpose, index))
	return &random{*rand.NewPCG(binary.LittleEndian.Uint64(sum[:]), binary.LittleEndian.Uint64(sum[8:]))}
}

func (r *random) below(n uint64) uint64 { return r.Uint64() % n }

func (r *random) bytes(n int) []byte {
	b := make([]byte, 0, n+7)
	for len(b) < n {
		b = binary.LittleEndian.AppendUint64(b, r.Uint64())
	}
	return b[:n]
}

func (r *random) hex(bytes int) string { return hex.EncodeToString(r.bytes(bytes)) }

func (r *random) uuid() string {
	s := r.hex(16)
	return s[:8] + "-" + s[8:12] + "-4" + s[13:16] + "-a" + s[17:20] + "-" + s[20:]
}
