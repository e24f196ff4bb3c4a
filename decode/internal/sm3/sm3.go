// Package sm3 computes the SM3 hash of GB/T 32905, which some TPMs keep a PCR bank in.
package sm3

import (
	"encoding/binary"
	"math/bits"
)

// Size is the length of a digest in bytes.
const Size = 32

const blockSize = 64

// Sum returns the digest of data.
func Sum(data []byte) (digest [Size]byte) {
	state := [8]uint32{0x7380166f, 0x4914b2b9, 0x172442d7, 0xda8a0600, 0xa96f30bc, 0x163138aa, 0xe38dee4d, 0xb0fb0e4e}
	whole := len(data) &^ (blockSize - 1)
	compress(&state, data[:whole])

	var tail [2 * blockSize]byte
	rest := copy(tail[:], data[whole:])
	tail[rest] = 0x80
	end := blockSize
	if rest+1+8 > blockSize {
		end += blockSize
	}
	binary.BigEndian.PutUint64(tail[end-8:], 8*uint64(len(data)))
	compress(&state, tail[:end])

	for i, word := range state {
		binary.BigEndian.PutUint32(digest[4*i:], word)
	}
	return digest
}

func compress(state *[8]uint32, blocks []byte) {
	var w [68]uint32
	for ; len(blocks) > 0; blocks = blocks[blockSize:] {
		for j := range 16 {
			w[j] = binary.BigEndian.Uint32(blocks[4*j:])
		}
		for j := 16; j < len(w); j++ {
			x := w[j-16] ^ w[j-9] ^ bits.RotateLeft32(w[j-3], 15)
			w[j] = x ^ bits.RotateLeft32(x, 15) ^ bits.RotateLeft32(x, 23) ^ bits.RotateLeft32(w[j-13], 7) ^ w[j-6]
		}
		a, b, c, d, e, f, g, h := state[0], state[1], state[2], state[3], state[4], state[5], state[6], state[7]
		for j := range 64 {
			constant, ff, gg := uint32(0x79cc4519), a^b^c, e^f^g
			if j >= 16 {
				constant, ff, gg = 0x7a879d8a, a&b|a&c|b&c, e&f|^e&g
			}
			turned := bits.RotateLeft32(a, 12)
			ss1 := bits.RotateLeft32(turned+e+bits.RotateLeft32(constant, j), 7)
			tt1 := ff + d + (ss1 ^ turned) + (w[j] ^ w[j+4])
			tt2 := gg + h + ss1 + w[j]
			a, b, c, d = tt1, a, bits.RotateLeft32(b, 9), c
			e, f, g, h = tt2^bits.RotateLeft32(tt2, 9)^bits.RotateLeft32(tt2, 17), e, bits.RotateLeft32(f, 19), g
		}
		for i, word := range [...]uint32{a, b, c, d, e, f, g, h} {
			state[i] ^= word
		}
	}
}
