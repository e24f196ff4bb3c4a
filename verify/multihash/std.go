package multihash

import (
	"crypto"
	"crypto/sha1" //nolint:gosec // IMA logs and TPM banks use it
	"crypto/sha256"
	"crypto/sha512"
)

// sumOne writes the digest of message to the start of dst.
func sumOne(alg crypto.Hash, dst, message []byte) {
	switch alg {
	case crypto.SHA1:
		*(*[sha1.Size]byte)(dst) = sha1.Sum(message) //nolint:gosec // as above
	case crypto.SHA256:
		*(*[sha256.Size]byte)(dst) = sha256.Sum256(message)
	case crypto.SHA384:
		*(*[sha512.Size384]byte)(dst) = sha512.Sum384(message)
	case crypto.SHA512:
		*(*[sha512.Size]byte)(dst) = sha512.Sum512(message)
	default:
		panic("multihash: unsupported algorithm " + alg.String())
	}
}

func sumStd(alg crypto.Hash, dst []byte, messages [][]byte) {
	size := alg.Size()
	for i, message := range messages {
		sumOne(alg, dst[i*size:], message)
	}
}

func extendStd(alg crypto.Hash, start, digests, values []byte) {
	var pair [2 * sha512.Size]byte
	size := alg.Size()
	previous := start
	for at := 0; at < len(digests); at += size {
		copy(pair[:size], previous)
		copy(pair[size:2*size], digests[at:])
		previous = values[at : at+size]
		sumOne(alg, previous, pair[:2*size])
	}
}
