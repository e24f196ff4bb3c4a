package decode

import (
	"bytes"
	"fmt"
)

// maxText bounds the text of one ASCII record, blank lines after it included.
const maxText = 2*MaxRecordSize + 1024

// settledLead is how many records must prove a batch little-endian before the rest go unhashed.
// With two, one forged record cannot decide for the others.
const settledLead = 2

// header is the start of an ASCII record: PCR, template digest and template name.
type header struct {
	pcr              uint32
	digest, template []byte
	size             int // up to the space before the first field
}

func (h *header) read(text []byte) bool {
	at := 0
	for at < len(text) && (text[at] == ' ' || text[at] == '\t') {
		at++
	}
	pcr, end := digits(text, at)
	if end == at || end > at+2 || end == len(text) || text[end] != ' ' {
		return false
	}
	h.pcr, at = uint32(pcr), end+1
	for end = at; end < len(text) && hexValue[text[end]] < 16; {
		end++
	}
	if n := end - at; n != 40 && n != 64 && n != 96 && n != 128 || end == len(text) || text[end] != ' ' {
		return false
	}
	h.digest, at = text[at:end], end+1
	for end = at; end < len(text) && text[end] != ' ' && text[end] != '\n' && text[end] != '\r'; {
		end++
	}
	h.template, h.size = text[at:end:end], end
	return end > at && end-at <= maxTemplateName
}

// entry is an ASCII record being decoded.
type entry struct {
	header
	format    format
	known     bool   // the template is, and so format is set
	sum       []byte // the template digest as bytes
	violation bool
	budget    int // bytes of text that resolve may still try
	data      int // where the template data starts in Batch.rebuilt
}

func (b *Batch) unmarshalASCII(src []byte, final bool) (int, error) {
	var e, following entry
	done, all := 0, src
	if !final {
		src = src[:bytes.LastIndexByte(src, '\n')+1]
	}
	at := skipBlankLines(src, 0)
	started := following.read(src[at:])
	for at < len(src) {
		lineEnd := endOfLine(src, at)
		if !started {
			return done, b.errorAt(src, at, notARecord(src[at:lineEnd], lineEnd == len(src)))
		}
		if lineEnd-at > maxText {
			return done, b.errorAt(src, at, reasonTooLarge)
		}
		if e.header = following.header; e.pcr > MaxPCR {
			return done, b.errorAt(src, at, fmt.Sprintf("PCR %d is above the limit of %d", e.pcr, MaxPCR))
		}
		b.begin(&e)
		fields, end := at+e.size, lineEnd+1
		started = end < len(src) && following.read(src[end:])
		if !started || !b.rebuildPlain(&e, src[fields:lineEnd]) {
			var reason string
			if end, reason = b.resolve(&e, src, fields, final); reason != "" {
				return done, b.errorAt(src, at, reason)
			} else if end == 0 {
				break
			}
			end = skipBlankLines(src, end)
			started = following.read(src[end:])
		}
		data := b.rebuilt[e.data:len(b.rebuilt):len(b.rebuilt)]
		if len(data) > MaxRecordSize {
			return done, b.errorAt(src, at, reasonTooLarge)
		}
		*b.next() = Record{PCR: e.pcr, Violation: e.violation, Digest: e.sum, Template: e.template, Data: data, End: end}
		at, done = end, end
	}
	if len(trimBlank(all[len(src):])) > maxText {
		// However the line goes on, it is an error, and so it ends the record before it.
		return b.unmarshal(all, true)
	}
	return at, nil
}

func (b *Batch) begin(e *entry) {
	start := len(b.rebuilt)
	b.rebuilt, _ = appendHex(b.rebuilt, e.digest) // header.read checked the digits
	e.data = len(b.rebuilt)
	e.sum = b.rebuilt[start:e.data:e.data]
	e.violation = allZero(e.sum)
	e.known = e.format.set(e.template)
}

// rebuildPlain takes a line that has only one reading, without hashing it. Legacy records never
// qualify: the kernels that kept spaces in names, so that a name could hold a whole record, wrote those.
func (b *Batch) rebuildPlain(e *entry, fields []byte) bool {
	if !e.known || e.format.legacy || b.littleLead < settledLead {
		return false
	}
	// A CR after a name could be part of it.
	if last := len(fields) - 1; last >= 0 && fields[last] == '\r' {
		if kind := e.format.kinds[e.format.count-1]; kind == nameField || kind == stringField {
			return false
		}
		fields = fields[:last]
	}
	return b.rebuild(e, fields, reading{}) == exact
}

func (b *Batch) errorAt(src []byte, at int, reason string) error {
	return &Error{Record: len(b.Records) + 1, Offset: at, Line: bytes.Count(src[:at], []byte("\n")) + 1, Reason: reason}
}

func notARecord(line []byte, last bool) string {
	if start := bytes.TrimLeft(line, " "); last && len(start) > 0 && isDigit(start[0]) &&
		len(bytes.TrimLeft(start, "0123456789abcdefABCDEF ")) == 0 {
		return "the log is truncated: it ends inside this record"
	}
	return "not an IMA record: want a PCR, a hex digest and a template name, found " + excerpt(line)
}

// endOfLine returns the offset of the next newline, or len(src).
func endOfLine(src []byte, at int) int {
	if n := bytes.IndexByte(src[at:], '\n'); n >= 0 {
		return at + n
	}
	return len(src)
}

// skipBlankLines returns the start of the next line that holds text, or len(src).
func skipBlankLines(src []byte, at int) int {
	for i := at; i < len(src); i++ {
		if !isBlank(src[i]) {
			return at
		}
		if src[i] == '\n' {
			at = i + 1
		}
	}
	return len(src)
}

func isBlank(c byte) bool { return c == ' ' || c == '\n' || c == '\r' || c == '\t' }

func trimBlank(text []byte) []byte {
	for len(text) > 0 && isBlank(text[len(text)-1]) {
		text = text[:len(text)-1]
	}
	return text
}
