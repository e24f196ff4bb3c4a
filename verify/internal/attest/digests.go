package attest

import (
	"bytes"
	"crypto"
	"crypto/md5"
	"crypto/sha1"
	"crypto/sha256"
	"crypto/sha3"
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/imaflow/imaflow/verify/internal/anomaly"
	"github.com/imaflow/imaflow/verify/internal/pcr"
	"github.com/imaflow/imaflow/verify/multihash"
)

// batchDigests are the digests of one batch's template data, which lie among those of its wave.
type batchDigests struct {
	hashed  pcr.Banks
	offsets [len(pcr.Hashes)]int
	sums    pcr.Digests
}

// A digester hashes the records of a whole wave in one call for each algorithm.
type digester struct {
	messages [len(pcr.Hashes)][][]byte
	sums     pcr.Digests
}

func (d *digester) reset() {
	for slot := range d.messages {
		d.messages[slot] = d.messages[slot][:0]
	}
}

// add queues a visit's template data and buffers.
func (d *digester) add(v *Visit) {
	v.Records.Facts = slices.Grow(v.Records.Facts[:0], len(v.Records.List))[:len(v.Records.List)]
	if v.digests.hashed = 0; len(v.Records.List) == 0 {
		return
	}
	if !v.Stream.gap {
		v.digests.hashed = v.Stream.Replay.Needs()
	}
	if own := pcr.OfSize(len(v.Records.List[0].Digest)); own != 0 {
		v.digests.hashed = v.digests.hashed.With(own)
	}
	for slot, hash := range pcr.Hashes {
		if !v.digests.hashed.Has(hash) {
			continue
		}
		messages := d.messages[slot]
		v.digests.offsets[slot] = len(messages)
		for i := range v.Records.List {
			messages = append(messages, v.Records.List[i].Data)
		}
		d.messages[slot] = messages
	}
	for i := range v.Records.List {
		f := &v.Records.Facts[i]
		v.Records.List[i].Content(&f.Content)
		f.bufferDigest, f.flaw, f.Aggregate = -1, flawless, false
		if len(f.Content.Buffer) == 0 {
			continue
		}
		if slot := pcr.SlotNamed(f.Content.Algorithm); slot >= 0 {
			f.bufferSlot, f.bufferDigest = int8(slot), int32(len(d.messages[slot]))
			d.messages[slot] = append(d.messages[slot], f.Content.Buffer)
		}
	}
}

func (d *digester) run(hasher *multihash.Hasher) {
	for slot, messages := range d.messages {
		size := len(messages) * pcr.Hashes[slot].Size()
		d.sums[slot] = slices.Grow(d.sums[slot][:0], size)[:size]
		if size > 0 {
			hasher.Sum(pcr.Hashes[slot], d.sums[slot], messages)
		}
	}
}

// check compares a visit's digests with those logged.
func (d *digester) check(v *Visit) {
	if len(v.Records.List) == 0 {
		return
	}
	for slot, hash := range pcr.Hashes {
		if v.digests.sums[slot] = nil; v.digests.hashed.Has(hash) {
			v.digests.sums[slot] = d.sums[slot][v.digests.offsets[slot]*hash.Size():][:len(v.Records.List)*hash.Size()]
		}
	}
	size := len(v.Records.List[0].Digest)
	var computed []byte
	if own := pcr.OfSize(size); own != 0 {
		computed = v.digests.sums[pcr.Slot(own)]
	}
	for i := range v.Records.List {
		record, f := &v.Records.List[i], &v.Records.Facts[i]
		switch {
		case record.Violation:
		case (computed == nil || !sameDigest(record.Digest, computed[i*size:][:size])) && !record.MatchesDigest():
			f.flaw = wrongTemplateDigest
			if size == sha1.Size {
				// The kernel extended the SHA-1 bank with what it logged.
				copy(computed[i*size:][:size], record.Digest)
			}
		case !d.bufferMatches(f):
			f.flaw = wrongEventDigest
		}
	}
}

func (d *digester) bufferMatches(f *Facts) bool {
	if f.bufferDigest >= 0 {
		size := pcr.Hashes[f.bufferSlot].Size()
		return sameDigest(f.Content.Digest, d.sums[f.bufferSlot][int(f.bufferDigest)*size:][:size])
	}
	if len(f.Content.Buffer) == 0 {
		return true
	}
	// With a hash we lack, the template digest still ties the buffer to the PCR.
	sum := rareHash(string(f.Content.Algorithm), f.Content.Buffer)
	return sum == nil || bytes.Equal(f.Content.Digest, sum)
}

// sameDigest is bytes.Equal, without a further call for the usual sizes.
func sameDigest(a, b []byte) bool {
	switch {
	case len(a) == sha1.Size && len(b) == sha1.Size:
		return differ(a, b, 0)|differ(a, b, 8)|differ(a, b, 12) == 0
	case len(a) == sha256.Size && len(b) == sha256.Size:
		return differ(a, b, 0)|differ(a, b, 8)|differ(a, b, 16)|differ(a, b, 24) == 0
	}
	return bytes.Equal(a, b)
}

// differ is zero if the eight bytes at that offset are the same in both.
func differ(a, b []byte, at int) uint64 {
	return binary.LittleEndian.Uint64(a[at:]) ^ binary.LittleEndian.Uint64(b[at:])
}

func rareHash(name string, data []byte) []byte {
	switch name {
	case "md5":
		sum := md5.Sum(data)
		return sum[:]
	case "sha224":
		sum := sha256.Sum224(data)
		return sum[:]
	case "sha3-256":
		sum := sha3.Sum256(data)
		return sum[:]
	case "sha3-384":
		sum := sha3.Sum384(data)
		return sum[:]
	case "sha3-512":
		sum := sha3.Sum512(data)
		return sum[:]
	default:
		return nil
	}
}

func isZero(digest []byte) bool { return len(bytes.TrimLeft(digest, "\x00")) == 0 }

// BufferSHA256 returns the SHA-256 of the buffer, which is its event digest unless ima_hash says otherwise.
func (f *Facts) BufferSHA256() [sha256.Size]byte {
	if f.bufferDigest >= 0 && pcr.Hashes[f.bufferSlot] == crypto.SHA256 && f.flaw == flawless {
		return [sha256.Size]byte(f.Content.Digest)
	}
	return sha256.Sum256(f.Content.Buffer)
}

// reportBadDigests breaks the stream at the first, and raises one anomaly for each run of them.
func (v *Visit) reportBadDigests() {
	s := v.Stream
	for i := range v.Records.List {
		f, number := &v.Records.Facts[i], v.Records.First+uint64(i)
		if f.flaw == flawless {
			continue
		}
		s.breakAt(number)
		continues := s.lastBad != 0 && s.lastBad == number-1
		if s.lastBad = number; continues {
			continue
		}
		which, what := anomaly.TemplateDigestMismatch, "its template digest"
		if f.flaw == wrongEventDigest {
			which, what = anomaly.EventDigestMismatch, "the digest of its buffer"
		}
		v.Raise(anomaly.Cause{
			Kind: which, Record: number, Details: map[string]string{"name": string(f.Content.Name)},
			Message: fmt.Sprintf("Record %d (%.80q) does not match %s: it was changed after the kernel logged it. Investigate the host and whatever carried its log.",
				number, f.Content.Name, what),
		})
	}
}
