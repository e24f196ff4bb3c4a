package decode

import (
	"encoding/binary"
	"fmt"
	"math/bits"
)

const (
	maxTemplateName = 255
	cacheLine       = 64
	readAhead       = 4096
)

// layout is what a binary log does not say about itself.
type layout struct {
	width int // of the template digest
	big   bool
}

var layouts = [...]layout{
	{20, false}, {32, false}, {48, false}, {64, false},
	{20, true}, {32, true}, {48, true}, {64, true},
}

// framing is the outcome of reading one record in one layout, from least to most convincing.
type framing uint8

const (
	badPCR framing = iota
	badTemplateName
	cutInHeader
	badLegacyName
	tooLarge
	cutInData
	framed
)

// frame locates the parts of a binary record. In a legacy record, data is the digest, the name's
// length and the name.
type frame struct {
	pcr                uint32
	nameEnd, data, end int
	legacy             bool
}

func uint32At(src []byte, at int, big bool) uint32 {
	n := binary.LittleEndian.Uint32(src[at:])
	if big {
		return bits.ReverseBytes32(n)
	}
	return n
}

func (f *frame) read(src []byte, l layout) framing {
	if len(src) < 4 {
		return cutInHeader
	}
	if f.pcr = uint32At(src, 0, l.big); f.pcr > MaxPCR {
		return badPCR
	}
	name := l.width + 8
	if len(src) < name {
		return cutInHeader
	}
	size := uint32At(src, name-4, l.big)
	if size == 0 || size > maxTemplateName {
		return badTemplateName
	}
	f.nameEnd = name + int(size)
	if len(src) < f.nameEnd {
		return cutInHeader
	}
	sizeAt, limit, excess := f.nameEnd, uint32(MaxRecordSize), tooLarge
	f.data = f.nameEnd + 4
	if f.legacy = string(src[name:f.nameEnd]) == legacyTemplate; f.legacy {
		sizeAt, limit, excess = f.nameEnd+legacyDigestSize, legacyNameSize, badLegacyName
		f.data = f.nameEnd
	}
	if len(src) < sizeAt+4 {
		return cutInData
	}
	if size = uint32At(src, sizeAt, l.big); size > limit {
		return excess
	}
	if f.end = sizeAt + 4 + int(size); f.end > len(src) {
		return cutInData
	}
	return framed
}

// detect finds the layout of the record at the start of src by its template name. Whoever chooses
// a file's content can make a wide digest hold a plausible length and a few readable bytes, but
// not the name of a template.
func (f *frame) detect(src []byte, final bool) (layout, framing) {
	best, bestScore, cut, sure := layouts[0], 0, false, false
	for _, l := range layouts {
		outcome := f.read(src, l)
		score := int(outcome)
		cut = cut || outcome == cutInHeader || outcome == cutInData
		if outcome > cutInHeader {
			var fields format
			if name := src[l.width+8 : f.nameEnd]; fields.set(name) {
				score += (1 + len(name)) * int(framed)
				sure = sure || outcome == framed
			} else if readable(name) {
				score += int(framed)
			}
		}
		if score > bestScore {
			best, bestScore = l, score
		}
	}
	if cut && !sure && !final { // more input could favour another layout
		return best, cutInHeader
	}
	return best, f.read(src, best)
}

func readable(name []byte) bool {
	for _, c := range name {
		if c <= ' ' || c > '~' {
			return false
		}
	}
	return true
}

func (b *Batch) unmarshalBinary(src []byte, final bool) (int, error) {
	var (
		f frame
		l layout
	)
	fetched := 0
	for at := 0; at < len(src); at += f.end {
		// Each length is found from the one before, so without this every record waits for memory.
		for ahead := min(at+readAhead, len(src)); fetched < ahead; fetched += cacheLine {
			b.touched += src[fetched]
		}
		rest := src[at:]
		// Detecting again in any doubt treats a record as it would be treated first in a batch.
		if at == 0 || f.read(rest, l) != framed || !hasPrefix(rest[l.width+8:f.nameEnd], legacyTemplate) {
			var outcome framing
			if l, outcome = f.detect(rest, final); outcome != framed {
				if !final && (outcome == cutInHeader || outcome == cutInData) {
					return at, nil
				}
				return at, &Error{Record: len(b.Records) + 1, Offset: at, Reason: outcome.reason(rest)}
			}
		}
		r := b.next()
		r.PCR, r.End = f.pcr, at+f.end
		r.Digest = rest[4 : 4+l.width : 4+l.width]
		r.Violation = allZero(r.Digest)
		r.Template = rest[l.width+8 : f.nameEnd : f.nameEnd]
		r.Data = rest[f.data:f.end:f.end]
		if f.legacy {
			start := len(b.rebuilt)
			b.rebuilt = appendLegacyName(append(b.rebuilt, r.Data[:legacyDigestSize]...), r.Data[legacyDigestSize+4:])
			r.Data = b.rebuilt[start:len(b.rebuilt):len(b.rebuilt)]
		}
	}
	return len(src), nil
}

func (f framing) reason(record []byte) string {
	switch f {
	case badPCR:
		return fmt.Sprintf("not an IMA record: bytes %x are no PCR index from 0 to %d", record[:4], MaxPCR)
	case badTemplateName:
		return "not an IMA record: no template name follows a digest of 20, 32, 48 or 64 bytes"
	case badLegacyName:
		return fmt.Sprintf("the name in an ima record is longer than the limit of %d bytes", legacyNameSize)
	case tooLarge:
		return reasonTooLarge
	default:
		return fmt.Sprintf("the log is truncated: it ends after byte %d of this record", len(record))
	}
}

const reasonTooLarge = "the record is larger than the limit of 1 MiB"
