package decode

import (
	"bytes"
	"encoding/binary"
	"math"
	"slices"
)

// reading is one way to take the text of an ASCII record's fields.
type reading struct {
	spaced bool // the name holds spaces, so the fields after it are counted from the right
	big    bool // the host is big-endian
}

// fit says how well text suits a template.
type fit uint8

const (
	unfit fit = iota
	loose     // trailing spaces were stripped or added
	exact
)

// rebuild replaces the entry's template data with what text stands for. Each field of text
// follows a space.
func (b *Batch) rebuild(e *entry, text []byte, r reading) fit {
	dst, result := b.rebuilt[:e.data], exact
	kinds := e.format.kinds[:e.format.count]
	for i, kind := range kinds {
		var field []byte
		switch {
		case len(text) > 0 && text[0] == ' ':
			end := endOfField(text, r.spaced && kind == nameField, len(kinds)-1-i)
			field, text = text[1:end], text[end:]
		case len(text) > 0 || kind == nameField:
			return unfit
		default:
			result = loose
		}
		var ok bool
		if e.format.legacy {
			dst, ok = appendLegacyField(dst, kind, field)
		} else {
			dst, ok = appendField(dst, kind, field, r.big)
		}
		if b.rebuilt = dst; !ok {
			return unfit
		}
	}
	if len(text) == 0 {
		return result
	}
	if len(trimBlank(text)) == 0 {
		return loose
	}
	return unfit
}

func endOfField(text []byte, spaced bool, fieldsAfter int) int {
	if !spaced {
		if n := bytes.IndexByte(text[1:], ' '); n >= 0 {
			return n + 1
		}
		return len(text)
	}
	end := len(text)
	for range fieldsAfter {
		if space := bytes.LastIndexByte(text[:end], ' '); space > 0 {
			end = space
		}
	}
	return end
}

func appendLegacyField(dst []byte, kind fieldKind, text []byte) (_ []byte, ok bool) {
	if kind == bareDigestField {
		return appendHex(dst, text)
	}
	if len(text) > legacyNameSize {
		return dst, false
	}
	return appendLegacyName(dst, text), true
}

// appendField appends a field's length and bytes.
func appendField(dst []byte, kind fieldKind, text []byte, big bool) (_ []byte, ok bool) {
	dst, ok = append(dst, 0, 0, 0, 0), true
	start := len(dst)
	switch {
	case len(text) == 0 && kind != nameField:
	case kind == nameField || kind == stringField:
		dst = append(append(dst, text...), 0)
	case kind == uint32Field:
		dst, ok = appendDecimal(dst, text, 4, math.MaxUint32, big)
	case kind == uint16Field:
		dst, ok = appendDecimal(dst, text, 2, math.MaxUint16, big)
	case kind == digestField:
		for n := bytes.IndexByte(text, ':'); n >= 0; n = bytes.IndexByte(text, ':') {
			dst, text = append(dst, text[:n+1]...), text[n+1:]
		}
		if len(dst) > start {
			dst = append(dst, 0)
		}
		dst, ok = appendHex(dst, text)
	default:
		dst, ok = appendHex(dst, text)
	}
	if big {
		binary.BigEndian.PutUint32(dst[start-4:], uint32(len(dst)-start))
	} else {
		binary.LittleEndian.PutUint32(dst[start-4:], uint32(len(dst)-start))
	}
	return dst, ok
}

func appendDecimal(dst, text []byte, size int, most uint64, big bool) (_ []byte, ok bool) {
	n, end := digits(text, 0)
	start := len(dst)
	dst = binary.LittleEndian.AppendUint64(dst, n)[:start+size]
	if big {
		slices.Reverse(dst[start:])
	}
	return dst, end == len(text) && n <= most
}
