package decode

import "bytes"

// The kernel writes names raw, so an ASCII record's text can have several readings: a newline may
// end the record or belong to the name, and so may a CR or a blank line. The template digest picks
// the right one. What the kernel itself wrote is always among the readings tried; the limits
// below keep the others to a constant number.
const (
	maxName     = 4096 // PATH_MAX
	maxImitated = 6    // lines that look like records within one name; no more fit a legacy name
	maxLineEnds = 4    // tried among the blank lines after a record
	maxTries    = 64   // readings of a record of ordinary size

	reasonCut = "the log is truncated: it ends inside this record, which has no final newline and does not match its digest"
)

// guesses are tried on a template with an unknown name.
var guesses = [...]*format{&bufFormat, &ngFormat, &modsigFormat, &evmFormat}

// resolve rebuilds the record whose fields start at src[fields], and returns where it ends.
// With no end and no reason, more input is needed.
func (b *Batch) resolve(e *entry, src []byte, fields int, final bool) (end int, reason string) {
	lineEnd := min(endOfLine(src, fields)+1, len(src))
	extent := nextHeader(src, lineEnd, fields+maxText)
	text := src[fields:extent]
	open := extent == len(src) // what follows src could belong to this record
	if !e.violation {
		size := e.size + len(text)
		e.budget = min(maxTries*size, 6*size+maxTries*maxName)
		if b.match(e, text) || lineEnd < extent && b.matchUnpadded(e, text) {
			return extent, ""
		}
		// The lines that follow are not part of it, and get an error of their own.
		if lineEnd < extent && b.match(e, src[fields:lineEnd]) {
			return lineEnd, ""
		}
		for n, wider := 0, extent; n < maxImitated && wider < len(src) && wider-fields < maxName+maxName/2; n++ {
			wider = nextHeader(src, min(endOfLine(src, wider)+1, len(src)), fields+maxText)
			if b.matchWhole(e, src[fields:wider]) {
				return wider, ""
			}
			open = wider == len(src)
		}
	}
	switch {
	case len(text) > maxText:
		return 0, reasonTooLarge
	case open && !final:
		return 0, ""
	}
	return b.unproven(e, src, fields, extent)
}

// nextHeader returns the start of the first line from at on that looks like a record. It gives up
// at the first line past limit.
func nextHeader(src []byte, at, limit int) int {
	var h header
	for at < len(src) && at <= limit && !h.read(src[at:]) {
		at = endOfLine(src, at) + 1
	}
	return min(at, len(src))
}

// match looks for a reading of text, with its line ending and any blank lines, that gives the digest.
func (b *Batch) match(e *entry, text []byte) bool {
	if len(text) > min(maxText, e.budget) {
		return false
	}
	if !bytes.Contains(text, []byte("\r\n")) {
		return b.matchEnds(e, text)
	}
	if bytes.Count(text, []byte("\r\n")) < bytes.Count(text, []byte("\n")) {
		return b.matchEnds(e, text) || b.matchEnds(e, b.fold(text))
	}
	return b.matchFields(e, bytes.TrimSuffix(b.fold(text), []byte("\n"))) || b.matchEnds(e, text) || b.matchEnds(e, b.folded)
}

// matchWhole tries text only as the kernel wrote it, or with CRLF for every newline.
func (b *Batch) matchWhole(e *entry, text []byte) bool {
	if len(text) > e.budget {
		return false
	}
	return b.matchFields(e, bytes.TrimSuffix(text, []byte("\n"))) ||
		bytes.HasSuffix(text, []byte("\r\n")) && b.matchFields(e, bytes.TrimSuffix(b.fold(text), []byte("\n"))) ||
		b.matchFields(e, trimBlank(text)) || e.format.legacy && b.matchFields(e, text)
}

// matchUnpadded tries a record of several lines without the spaces that an editor left after each.
func (b *Batch) matchUnpadded(e *entry, text []byte) bool {
	b.folded = b.folded[:0]
	for line := range bytes.Lines(text) {
		b.folded = append(append(b.folded, trimBlank(line)...), '\n')
	}
	return len(b.folded) != len(text) && b.matchEnds(e, b.folded)
}

func (b *Batch) fold(text []byte) []byte {
	b.folded = b.folded[:0]
	for {
		line, rest, found := bytes.Cut(text, []byte("\r\n"))
		if b.folded = append(b.folded, line...); !found {
			return b.folded
		}
		b.folded, text = append(b.folded, '\n'), rest
	}
}

func (b *Batch) matchEnds(e *entry, text []byte) bool {
	longest, shortest := len(bytes.TrimSuffix(text, []byte("\n"))), len(trimBlank(text))
	if b.matchFields(e, text[:longest]) || shortest < longest && b.matchFields(e, text[:shortest]) {
		return true
	}
	for end, tries := shortest+1, 0; end < longest && tries < maxLineEnds; end++ {
		if text[end] == '\n' || text[end] == '\r' {
			if tries++; b.matchFields(e, text[:end]) {
				return true
			}
		}
	}
	// The name ends in a newline, and the record's own is missing.
	return longest < len(text) && b.matchFields(e, text)
}

func (b *Batch) matchFields(e *entry, text []byte) bool {
	if e.known {
		return b.matchFormat(e, text)
	}
	for _, guess := range guesses {
		if e.format = *guess; b.matchFormat(e, text) {
			return true
		}
	}
	return false
}

func (b *Batch) matchFormat(e *entry, text []byte) bool {
	if e.format.legacy { // has no lengths, and no field after its name
		return b.matchReading(e, text, reading{spaced: true})
	}
	bigFirst := b.littleLead < 0
	for _, spaced := range [...]bool{false, true} {
		for _, big := range [...]bool{bigFirst, !bigFirst} {
			if !b.matchReading(e, text, reading{spaced, big}) {
				continue
			}
			if big {
				b.littleLead--
			} else {
				b.littleLead++
			}
			return true
		}
		if bytes.Count(text, []byte(" ")) <= min(int(e.format.count), 2) {
			break // no space is left over for the name
		}
	}
	return false
}

func (b *Batch) matchReading(e *entry, text []byte, r reading) bool {
	e.budget -= len(text)
	return e.budget >= 0 && b.rebuild(e, text, r) != unfit && isTemplateDigest(b.rebuilt[e.data:], e.sum)
}

// unproven gives the likeliest reading of a violation, or of a record that no reading makes
// right. It is little-endian whatever its neighbours are, so that batch boundaries do not matter.
func (b *Batch) unproven(e *entry, src []byte, fields, extent int) (end int, reason string) {
	text := b.fold(src[fields:extent])
	body := text[:endOfLine(text, len(trimBlank(text)))]
	firstLine := text[:endOfLine(text, 0)]
	unterminated := len(body) == len(text)

	if !e.known && !e.violation && len(text) > 0 {
		return 0, "template " + excerpt(e.template) + " is unknown, and its data cannot be rebuilt from the ASCII log: use the binary log"
	}
	whole := b.rebuildUnproven(e, body, len(body) == len(firstLine) || e.format.legacy)
	switch {
	case whole && (!unterminated || e.violation || endsItself(e, b.rebuilt[e.data:])):
		return extent, ""
	case !whole && len(firstLine) < len(body) && b.rebuildUnproven(e, firstLine, true):
		return endOfLine(src, fields) + 1, ""
	case unterminated:
		return 0, reasonCut
	}
	return 0, "the fields do not fit template " + excerpt(e.template) + ": one is missing, or is not the hex or number it should be"
}

func (b *Batch) rebuildUnproven(e *entry, text []byte, maybeSpaced bool) bool {
	if !e.known {
		e.format = evmFormat // the longest; fields that the text lacks are empty
	}
	return b.rebuild(e, text, reading{}) != unfit || maybeSpaced && b.rebuild(e, text, reading{spaced: true}) != unfit
}

// endsItself reports whether a last line without a newline shows that it is whole, and so was
// edited rather than cut.
func endsItself(e *entry, data []byte) bool {
	if e.format.kinds[e.format.count-1] != bufferField {
		return false
	}
	var c Content
	(&Record{Template: e.template, Data: data}).Content(&c)
	if len(c.Buffer) > 0 && hashesTo(c.Buffer, c.Digest) {
		return true
	}
	var event Event
	if !c.DM || event.Unmarshal(c.Name, c.Buffer) != nil || !bytes.HasSuffix(c.Buffer, []byte(";")) {
		return false
	}
	rows := event.Targets
	return event.HasCapacity || len(rows) > 0 && rows[len(rows)-1].Index+1 == event.Device.NumTargets
}
