package attest

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"hash/maphash"

	"github.com/imaflow/imaflow/verify/internal/millis"
	"github.com/imaflow/imaflow/verify/internal/wire"
)

// A checkpoint has three parts. The quoted part holds what every quote changes, in about 40 bytes.
// The replays hold what every record changes. The lasting part holds all the rest.
//
// A renewal is a checkpoint without its lasting part, and with empty replays if those are as they
// were. What it lacks is in an earlier checkpoint, its base. It keeps the whole checkpoint's
// checksum, which shows whether a base is the right one.
const renewalVersion = 0x80 | checkpointVersion

func (h *Host) quotedTimes() [6]*millis.Time {
	return [...]*millis.Time{&h.lastSeen, &h.lastQuote, &h.waitingSince, &h.deadline, &h.trust.vouchedUntil, &h.trust.shownUntil}
}

func (h *Host) encodeQuoted(w *wire.Writer) {
	w.Uint(h.version)
	for _, t := range h.quotedTimes() {
		h.encodeTime(w, *t)
	}
	w.Uint(h.clock.Milliseconds)
	if n := len(h.positions); n > 0 {
		w.Int(h.positions[n-1].Offset)
		h.encodeTime(w, h.positions[n-1].time)
	}
	if h.proven != nil {
		w.Data = binary.LittleEndian.AppendUint64(w.Data, h.proven.lastQuote)
	}
}

func (h *Host) decodeQuoted(r *wire.Reader) {
	h.version = r.Uint()
	for _, t := range h.quotedTimes() {
		*t = h.decodeTime(r)
	}
	h.clock.Milliseconds = r.Uint()
	if n := len(h.positions); n > 0 {
		h.positions[n-1].Offset = r.Int()
		h.positions[n-1].time = h.decodeTime(r)
	}
	if h.proven == nil {
		return
	}
	if id := r.Fixed(8); r.Good() {
		h.proven.lastQuote = binary.LittleEndian.Uint64(id)
	}
}

// encodeTime writes a time as its distance from the version's, which is short. Never is written
// as zero, and the time whose distance is zero as never's distance.
func (h *Host) encodeTime(w *wire.Writer, t millis.Time) {
	origin := millis.Time(h.version>>tickBits) + 1
	w.Int(int64(exchange(t, origin) - origin))
}

func (h *Host) decodeTime(r *wire.Reader) millis.Time {
	origin := millis.Time(h.version>>tickBits) + 1
	return exchange(millis.Time(r.Int())+origin, origin)
}

// exchange swaps never with origin.
func exchange(t, origin millis.Time) millis.Time {
	switch t {
	case 0:
		return origin
	case origin:
		return 0
	default:
		return t
	}
}

// encodeReplays writes at least a byte, so that a renewal's empty replays can mean "as in the base".
func (h *Host) encodeReplays(w *wire.Writer) {
	w.Count(len(h.streams))
	for _, s := range h.streams {
		w.Uint(s.next)
		s.Replay.Encode(w)
	}
}

func (h *Host) decodeReplays(r *wire.Reader) {
	r.Require(r.Uint() == uint64(len(h.streams)), "the replays are not those of the streams")
	for i := 0; i < len(h.streams) && r.Good(); i++ {
		h.streams[i].next = r.Uint()
		h.streams[i].decodeReplay(r)
	}
}

type checkpointParts struct{ quoted, replays, lasting, checksum []byte }

// cut reports false for anything but a checkpoint or a renewal with that version byte.
func cut(data []byte, version byte) (p checkpointParts, ok bool) {
	if !hasVersion(data, version) || len(data) < checkpointHeader+crc32.Size {
		return p, false
	}
	end := len(data) - crc32.Size
	p.lasting, p.checksum = data[checkpointHeader:end], data[end:]
	for _, part := range [...]*[]byte{&p.quoted, &p.replays} {
		size, n := binary.Uvarint(p.lasting)
		if n <= 0 || size > uint64(len(p.lasting)-n) {
			return p, false
		}
		*part, p.lasting = p.lasting[n:][:size], p.lasting[n:][size:]
	}
	return p, true
}

func hasVersion(data []byte, version byte) bool {
	return len(data) >= checkpointHeader && bytes.HasPrefix(data, []byte(checkpointMagic)) && data[checkpointHeader-1] == version
}

func (p *checkpointParts) appendTo(dst []byte, version byte) []byte {
	w := wire.Writer{Data: append(append(dst, checkpointMagic...), version)}
	w.Bytes(p.quoted)
	w.Bytes(p.replays)
	return append(append(w.Data, p.lasting...), p.checksum...)
}

// A Base stands for a checkpoint that renewals can be written against. It means nothing to another
// process, and the zero Base stands for none.
type Base struct{ replays, lasting uint64 }

// baseSeed is secret, so that a host cannot make a change that goes unnoticed.
var baseSeed = maphash.MakeSeed()

// BaseOf returns the zero Base for a checkpoint of another version.
func BaseOf(checkpoint []byte) Base {
	p, ok := cut(checkpoint, checkpointVersion)
	if !ok {
		return Base{}
	}
	return Base{maphash.Bytes(baseSeed, p.replays), maphash.Bytes(baseSeed, p.lasting) | 1}
}

// Serves reports whether a checkpoint that now stands for can be written as a renewal of b.
func (b Base) Serves(now Base) bool { return b.lasting != 0 && b.lasting == now.lasting }

// AppendRenewal appends what a checkpoint has that b lacks. Now is the checkpoint's own Base, which b must serve.
func (b Base) AppendRenewal(dst, checkpoint []byte, now Base) []byte {
	p, _ := cut(checkpoint, checkpointVersion)
	if p.lasting = nil; b.replays == now.replays {
		p.replays = nil
	}
	return p.appendTo(dst, renewalVersion)
}

// IsRenewal reports whether what was stored is a renewal, and not a whole checkpoint.
func IsRenewal(stored []byte) bool { return hasVersion(stored, renewalVersion) }

// AppendRenewed appends the checkpoint that a renewal was made from. It reports false, and appends
// nothing, if that is not the renewal's base.
func AppendRenewed(dst, base, renewal []byte) ([]byte, bool) {
	old, isBase := cut(base, checkpointVersion)
	p, isRenewal := cut(renewal, renewalVersion)
	if !isBase || !isRenewal {
		return dst, false
	}
	if p.lasting = old.lasting; len(p.replays) == 0 {
		p.replays = old.replays
	}
	joined := p.appendTo(dst, checkpointVersion)
	if crc32.Checksum(joined[len(dst):len(joined)-crc32.Size], castagnoli) != binary.LittleEndian.Uint32(p.checksum) {
		return dst, false
	}
	return joined, true
}
