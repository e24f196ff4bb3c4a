package pcr

import (
	"bytes"
	"crypto"
	"crypto/sha256"
	"slices"
	"testing"

	"github.com/imaflow/imaflow/decode"
	"github.com/imaflow/imaflow/verify/multihash"
)

// PCR 11 was extended at boot. PCR 12 was zero when quoted, and had a record by the time it was read.
func TestValueReadLateBesideOneSetAtBoot(t *testing.T) {
	digest, zeros := bytes.Repeat([]byte{1}, sha256.Size), make([]byte, sha256.Size)
	atBoot, late := bytes.Repeat([]byte{2}, sha256.Size), bytes.Repeat([]byte{3}, sha256.Size)
	extended := sha256.Sum256(slices.Concat(zeros, digest))
	for name, c := range map[string]struct {
		quoted [][]byte
		found  bool
	}{
		"honest":      {[][]byte{extended[:], atBoot, zeros}, true},
		"another log": {[][]byte{digest, atBoot, zeros}, false},
	} {
		var (
			replay   Replay
			extender Extender
			hasher   multihash.Hasher
		)
		replay.Start(Banks(0).With(crypto.SHA256), 0)
		extender.Append(&replay, []decode.Record{{PCR: IMA}}, &Digests{1: digest})
		extender.Run(&hasher)
		composite := sha256.Sum256(slices.Concat(c.quoted...))
		match := new(Matcher).Match(&replay, &Claim{
			Selections: []Selection{{Bank: crypto.SHA256, PCRs: 0b111 << 10}}, Hash: crypto.SHA256, Digest: composite[:],
			Values: Values{{crypto.SHA256, 11, atBoot}, {crypto.SHA256, 12, late}},
		}, 1, &hasher)
		if match.Found != c.found || c.found && (match.Records != 1 || match.Zeroed != 1<<12) {
			t.Errorf("%s: %+v", name, match)
		}
	}
}
