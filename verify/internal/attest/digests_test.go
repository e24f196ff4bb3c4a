package attest

import (
	"bytes"
	"testing"
)

func TestSameDigestSeesEveryByte(t *testing.T) {
	for _, size := range []int{20, 32, 48} {
		digest := bytes.Repeat([]byte{7}, size)
		if !sameDigest(digest, bytes.Clone(digest)) || sameDigest(digest, append(bytes.Clone(digest), 7)) || sameDigest(digest[1:], digest) {
			t.Errorf("%d bytes: a copy differs, or one of another length does not", size)
		}
		for at := range size {
			other := bytes.Clone(digest)
			if other[at]++; sameDigest(digest, other) {
				t.Errorf("%d bytes: byte %d is not compared", size, at)
			}
		}
	}
}
