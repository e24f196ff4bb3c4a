//go:build !purego

package decode

// decodeHex fills dst from twice as many hex digits.
func decodeHex(dst, text []byte) (ok bool) {
	whole := len(dst) &^ 7
	return (whole == 0 || decodeHexSSE2(&dst[0], &text[:2*whole][0], whole)) &&
		(whole == len(dst) || decodeHexPlain(dst[whole:], text[2*whole:]))
}

// decodeHexSSE2 writes size bytes, which is a multiple of eight and not zero.
//
//go:noescape
func decodeHexSSE2(dst, text *byte, size int) (ok bool)
