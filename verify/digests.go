package verify

import (
	"bytes"
	"crypto"
	"crypto/md5"
	"crypto/sha1"
	"crypto/sha256"
	"crypto/sha3"
	"fmt"
	"slices"

	"github.com/imaflow/imaflow/decode"
	"github.com/imaflow/imaflow/verify/internal/pcr"
	"github.com/imaflow/imaflow/verify/multihash"
)

// facts are what is known of a record besides its bytes.
type facts struct {
	content decode.Content
	// bufferDigest is the position of its buffer among the messages of hash bufferSlot, or -1.
	bufferDigest int32
	bufferSlot   int8
	flaw         flaw
}

type flaw uint8

const (
	flawless flaw = iota
	wrongTemplateDigest
	wrongEventDigest
)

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

// add queues a job's template data and buffers.
func (d *digester) add(j *job) {
	j.facts = slices.Grow(j.facts[:0], len(j.records))[:len(j.records)]
	if j.hashed = 0; len(j.records) == 0 {
		return
	}
	if !j.stream.gap {
		j.hashed = j.stream.replay.Needs()
	}
	if own := pcr.OfSize(len(j.records[0].Digest)); own != 0 {
		j.hashed = j.hashed.With(own)
	}
	for slot, hash := range pcr.Hashes {
		if !j.hashed.Has(hash) {
			continue
		}
		messages := d.messages[slot]
		j.offsets[slot] = len(messages)
		for i := range j.records {
			messages = append(messages, j.records[i].Data)
		}
		d.messages[slot] = messages
	}
	for i := range j.records {
		f := &j.facts[i]
		j.records[i].Content(&f.content)
		f.bufferDigest, f.flaw = -1, flawless
		if len(f.content.Buffer) == 0 {
			continue
		}
		if slot := pcr.SlotNamed(f.content.Algorithm); slot >= 0 {
			f.bufferSlot, f.bufferDigest = int8(slot), int32(len(d.messages[slot]))
			d.messages[slot] = append(d.messages[slot], f.content.Buffer)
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

// check compares a job's digests with those logged.
func (d *digester) check(j *job) {
	if len(j.records) == 0 {
		return
	}
	for slot, hash := range pcr.Hashes {
		if j.digests[slot] = nil; j.hashed.Has(hash) {
			j.digests[slot] = d.sums[slot][j.offsets[slot]*hash.Size():][:len(j.records)*hash.Size()]
		}
	}
	size := len(j.records[0].Digest)
	var computed []byte
	if own := pcr.OfSize(size); own != 0 {
		computed = j.digests[pcr.Slot(own)]
	}
	for i := range j.records {
		record, f := &j.records[i], &j.facts[i]
		switch {
		case record.Violation:
		case (computed == nil || !bytes.Equal(record.Digest, computed[i*size:][:size])) && !isRareTemplateDigest(record):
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

func (d *digester) bufferMatches(f *facts) bool {
	if f.bufferDigest >= 0 {
		size := pcr.Hashes[f.bufferSlot].Size()
		return bytes.Equal(f.content.Digest, d.sums[f.bufferSlot][int(f.bufferDigest)*size:][:size])
	}
	if len(f.content.Buffer) == 0 {
		return true
	}
	// With a hash we lack, the template digest still ties the buffer to the PCR.
	sum := rareHash(string(f.content.Algorithm), f.content.Buffer)
	return sum == nil || bytes.Equal(f.content.Digest, sum)
}

// isRareTemplateDigest reports whether a per-bank list's digest is padded SHA-1, or of a hash that no replay uses.
func isRareTemplateDigest(record *decode.Record) bool {
	digest := record.Digest
	if len(digest) <= sha1.Size {
		return false
	}
	if sum := sha1.Sum(record.Data); bytes.HasPrefix(digest, sum[:]) && isZero(digest[sha1.Size:]) {
		return true
	}
	name := fmt.Sprintf("sha3-%d", 8*len(digest))
	if len(digest) == sha256.Size224 {
		name = "sha224"
	}
	return bytes.Equal(digest, rareHash(name, record.Data))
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

// tableHash returns the SHA-256 of a payload, which is its event digest unless ima_hash says otherwise.
func (f *facts) tableHash() [sha256.Size]byte {
	if f.bufferDigest >= 0 && pcr.Hashes[f.bufferSlot] == crypto.SHA256 && f.flaw == flawless {
		return [sha256.Size]byte(f.content.Digest)
	}
	return sha256.Sum256(f.content.Buffer)
}

// reportBadDigests breaks the stream at the first, and raises one anomaly for each run of them.
func (j *job) reportBadDigests() {
	s := j.stream
	for i := range j.records {
		f, number := &j.facts[i], j.first+uint64(i)
		if f.flaw == flawless {
			continue
		}
		s.breakAt(number)
		continues := s.lastBad != 0 && s.lastBad == number-1
		if s.lastBad = number; continues {
			continue
		}
		which, what := templateDigestMismatch, "its template digest"
		if f.flaw == wrongEventDigest {
			which, what = eventDigestMismatch, "the digest of its buffer"
		}
		j.raise(finding{
			kind: which, record: number, details: map[string]string{"name": string(f.content.Name)},
			message: fmt.Sprintf("Record %d (%.80q) does not match %s: it was changed after the kernel logged it. Investigate the host and whatever carried its log.",
				number, f.content.Name, what),
		})
	}
}
