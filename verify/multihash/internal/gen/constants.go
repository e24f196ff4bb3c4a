package main

import (
	"math"
	"math/big"
	"math/bits"
	"slices"

	"github.com/mmcloughlin/avo/attr"
	"github.com/mmcloughlin/avo/operand"
)

type algorithm struct {
	name  string
	words int // in the state, and so in a digest
}

var (
	sha1   = algorithm{"SHA1", 5}
	sha256 = algorithm{"SHA256", 8}
)

func (a algorithm) size() int { return 4 * a.words }

// padMarker is the first word of padding after a message of whole words.
const padMarker = 0x80000000

// constants locates the read-only tables. Their values are those of FIPS 180-4.
type constants struct {
	initial       map[algorithm]operand.Mem
	initialPacked map[algorithm]operand.Mem // in the order the SHA extensions keep a state
	keys          map[algorithm]operand.Mem
	paddingKeys   operand.Mem // key plus schedule, for the block that pads a SHA-256 extend
	sha1Padding   operand.Mem // words 8 to 15 of a SHA-1 extend, each four in reverse
	foldedPairs   operand.Mem // (e, a) pairs: three rotations, the signs, then the initial state
	swapWords     operand.Mem // shuffles each word's bytes into the other order
	reverseBytes  operand.Mem
	numbers       map[int32]operand.Mem
}

func (g *generator) declareConstants() {
	iv1 := []uint32{0x67452301, 0xefcdab89, 0x98badcfe, 0x10325476, 0xc3d2e1f0}
	iv256, keys256 := primeRoots(8, math.Sqrt), primeRoots(64, math.Cbrt)
	g.initial = map[algorithm]operand.Mem{
		sha1:   g.table("sha1Initial", iv1...),
		sha256: g.table("sha256Initial", iv256...),
	}
	g.initialPacked = map[algorithm]operand.Mem{
		sha1:   g.table("sha1Packed", iv1[3], iv1[2], iv1[1], iv1[0], 0, 0, 0, iv1[4]),
		sha256: g.table("sha256Packed", iv256[5], iv256[4], iv256[1], iv256[0], iv256[7], iv256[6], iv256[3], iv256[2]),
	}
	g.keys = map[algorithm]operand.Mem{
		sha1:   g.table("sha1Keys", 0x5a827999, 0x6ed9eba1, 0x8f1bbcdc, 0xca62c1d6),
		sha256: g.table("sha256Keys", keys256...),
	}
	g.paddingKeys = g.table("sha256PaddingKeys", paddingKeys(keys256)...)
	g.sha1Padding = g.table("sha1Padding", 0, padMarker, 0, 0, 2*160, 0, 0, 0)
	g.foldedPairs = g.table("foldedPairs", 6, 2, 11, 13, 25, 22, 1, math.MaxUint32,
		iv256[4], iv256[0], iv256[5], iv256[1], iv256[6], iv256[2], iv256[7], iv256[3])
	g.swapWords = g.table("swapWords", slices.Repeat([]uint32{0x00010203, 0x04050607, 0x08090a0b, 0x0c0d0e0f}, 4)...)
	g.reverseBytes = g.table("reverseBytes", 0x0c0d0e0f, 0x08090a0b, 0x04050607, 0x00010203)

	g.numbers = map[int32]operand.Mem{}
	numbers := g.table("numbers")
	for i, n := range []int32{lowestLeft, lengthOffset, blockSize} {
		g.AppendDatum(operand.I32(n))
		g.numbers[n] = numbers.Offset(4 * i)
	}
}

func (g *generator) table(name string, words ...uint32) operand.Mem {
	table := g.StaticGlobal(name)
	g.DataAttributes(attr.RODATA | attr.NOPTR)
	for _, word := range words {
		g.AppendDatum(operand.U32(word))
	}
	return table
}

// primeRoots returns the first 32 fractional bits of the roots of the first n primes.
func primeRoots(n int, root func(float64) float64) []uint32 {
	var words []uint32
	for p := int64(2); len(words) < n; p++ {
		if big.NewInt(p).ProbablyPrime(0) {
			_, fraction := math.Modf(root(float64(p)))
			words = append(words, uint32(fraction*(1<<32)))
		}
	}
	return words
}

func paddingKeys(keys []uint32) []uint32 {
	w := [64]uint32{0: padMarker, 15: 2 * 256}
	for i := 16; i < len(w); i++ {
		x, y := w[i-15], w[i-2]
		w[i] = w[i-16] + w[i-7] +
			(bits.RotateLeft32(x, -7) ^ bits.RotateLeft32(x, -18) ^ x>>3) +
			(bits.RotateLeft32(y, -17) ^ bits.RotateLeft32(y, -19) ^ y>>10)
	}
	for i := range w {
		w[i] += keys[i]
	}
	return w[:]
}
