//go:build !amd64 || purego

package decode

// decodeHex fills dst from twice as many hex digits.
func decodeHex(dst, text []byte) (ok bool) { return decodeHexPlain(dst, text) }
