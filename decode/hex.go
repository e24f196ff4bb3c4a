package decode

import (
	"encoding/binary"
	"slices"
)

const eachByte = 0x0101010101010101

// hexValue is 0xff for a byte that is no hex digit.
var hexValue = func() (table [256]byte) {
	for c := range table {
		table[c] = 0xff
	}
	for i := range byte(16) {
		table["0123456789abcdef"[i]], table["0123456789ABCDEF"[i]] = i, i
	}
	return table
}()

// decodeHexPlain is decodeHex without assembly. It takes eight digits at a time.
func decodeHexPlain(dst, text []byte) (ok bool) {
	var wrong uint64
	for ; len(text) >= 8 && len(dst) >= 4; dst, text = dst[4:], text[8:] {
		word := binary.LittleEndian.Uint64(text)
		letters := word >> 6 & eachByte
		n := word&(0x0f*eachByte) + 9*letters
		// A byte was a hex digit if encoding its value gives it back, in lower case.
		encoded := n + '0'*eachByte + ('a'-'9'-1)*((n+6*eachByte)>>4&eachByte)
		wrong |= n&(0xf0*eachByte) | (encoded ^ (word | letters<<5))
		n = (n<<4 | n>>8) & 0x00ff00ff00ff00ff
		n = (n | n>>8) & 0x0000ffff0000ffff
		binary.LittleEndian.PutUint32(dst, uint32(n|n>>16))
	}
	for i := range dst {
		high, low := hexValue[text[2*i]], hexValue[text[2*i+1]]
		dst[i], wrong = high<<4|low, wrong|uint64(high|low)>>4
	}
	return wrong == 0
}

func appendHex(dst, text []byte) (_ []byte, ok bool) {
	start := len(dst)
	dst = slices.Grow(dst, len(text)/2)[:start+len(text)/2]
	return dst, len(text)%2 == 0 && decodeHex(dst[start:], text)
}
