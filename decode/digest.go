package decode

import (
	"crypto/sha1"
	"crypto/sha256"
	"crypto/sha3"
	"crypto/sha512"

	"github.com/imaflow/imaflow/decode/internal/sm3"
)

// MatchesDigest reports whether Digest is the hash of Data in any bank that a TPM can have: SHA-1,
// padded or not, SHA-2, SHA-3 or SM3. A list does not name its bank. A violation never matches.
func (r *Record) MatchesDigest() bool { return isTemplateDigest(r.Data, r.Digest) }

func isTemplateDigest(data, digest []byte) bool {
	if hashesTo(data, digest) {
		return true
	}
	switch len(digest) {
	case sha256.Size:
		return sm3.Sum(data) == [sm3.Size]byte(digest) || sha3.Sum256(data) == [sha256.Size]byte(digest)
	case sha512.Size384:
		return sha3.Sum384(data) == [sha512.Size384]byte(digest)
	case sha512.Size:
		return sha3.Sum512(data) == [sha512.Size]byte(digest)
	}
	return false
}

// hashesTo reports whether digest is the SHA-1 or SHA-2 hash of data, going by its width.
func hashesTo(data, digest []byte) bool {
	switch {
	case len(digest) >= sha1.Size && allZero(digest[sha1.Size:]):
		return sha1.Sum(data) == [sha1.Size]byte(digest)
	case len(digest) == sha256.Size:
		return sha256.Sum256(data) == [sha256.Size]byte(digest)
	case len(digest) == sha512.Size384:
		return sha512.Sum384(data) == [sha512.Size384]byte(digest)
	case len(digest) == sha512.Size:
		return sha512.Sum512(data) == [sha512.Size]byte(digest)
	}
	return false
}
