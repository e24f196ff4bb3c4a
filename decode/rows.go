package decode

import (
	"bytes"
	"slices"
)

const (
	// cutRowSize is what is left of a target's text when it overflows the kernel's buffer.
	cutRowSize = 2047
	// maxAttrs is more than fit that buffer.
	maxAttrs = 1024
	rowStart = "target_index="
)

// readRows reads to the end of the payload. The kernel escapes nothing in a row, so a value can
// imitate further rows. The real rows follow all the same, and then break the rules checked here.
func (e *Event) readRows(s *scanner, shortCut bool) {
	for !s.done() {
		n := len(e.Targets)
		e.Targets = slices.Grow(e.Targets, 1)[:n+1]
		t := &e.Targets[n]
		if shortCut {
			if size := e.readUsualRow(s.text[s.at:], t); size > 0 && t.Index < e.Device.NumTargets && (n == 0 || t.follows(&e.Targets[n-1])) {
				s.at += size
				continue
			}
		}
		e.readAnyRow(s, t)
	}
}

func (t *Target) follows(previous *Target) bool {
	return t.Index == previous.Index+1 && t.Begin == previous.Begin+previous.Len
}

// readAnyRow fills t, which is the last of e.Targets.
func (e *Event) readAnyRow(s *scanner, t *Target) {
	*t = Target{}
	s.need(s.accept(rowStart), "want target_index=")
	t.Index = s.uint32()
	s.need(t.Index < e.Device.NumTargets, "target_index is not below num_targets")
	s.need(s.accept(",target_begin="), "want ,target_begin=")
	t.Begin = s.uint64()
	if n := len(e.Targets); n > 1 {
		previous := &e.Targets[n-2]
		s.need(t.Index == previous.Index+1, "target_index does not follow the row before")
		s.need(t.follows(previous), "target_begin is not the end of the row before")
	}
	s.need(s.accept(",target_len="), "want ,target_len=")
	t.Len = s.uint64()
	s.need(s.accept(","), "want , after target_len")
	if !s.done() && !s.sees(rowStart) {
		e.readDescription(s, t)
	}
}

// readDescription reads what a target says of itself.
func (e *Event) readDescription(s *scanner, t *Target) {
	rest := s.text[s.at:]
	size := rowSize(rest)
	t.Raw, t.Truncated = rest[:size:size], size == cutRowSize && rest[size-1] != ';'
	row := scanner{text: s.text[:s.at+size], at: s.at}
	if t.Truncated {
		// The last value may be cut, and so the last key.
		row.text = s.text[:s.at+max(bytes.LastIndexByte(t.Raw, ','), 0)]
	} else {
		row.text = row.text[:len(row.text)-1]
		row.need(rest[size-1] == ';', "the row has no ; and was not cut at 2047 bytes")
	}
	if size == cutRowSize {
		free := bytes.Contains(t.Raw, []byte(",cipher_string=")) || bytes.Contains(t.Raw, []byte(",root_hash_sig_key_desc="))
		row.need(!free, "a cipher or key description fills the row, so what seems to follow it may be part of it")
	}
	row.need(row.accept("target_name="), "want target_name=")
	t.Name = row.rawValue()
	row.need(len(t.Name) > 0, "want the target's name")
	if row.accept(",target_version=") {
		t.Version = row.rawValue()
	}
	first := len(e.attrs)
	e.readAttrs(&row, first)
	t.Attrs = e.attrs[first:len(e.attrs):len(e.attrs)]
	if s.at += size; row.problem != "" {
		s.at = row.failedAt
		s.fail(row.problem)
	}
}

// rowSize finds the next rowStart by its rarest letter.
func rowSize(text []byte) int {
	const x = len("target_inde")
	for at := x; at < len(text); at++ {
		n := bytes.IndexByte(text[at:], 'x')
		if n < 0 {
			break
		}
		if at += n; hasPrefix(text[at-x:], rowStart) {
			return at - x
		}
	}
	return len(text)
}

// readAttrs reads the rest of a row whose attributes start at e.attrs[first].
func (e *Event) readAttrs(row *scanner, first int) {
	for row.accept(",") {
		key := row.key()
		var value []byte
		switch string(key) {
		case "cipher_string":
			value = row.freeText(",key_size=")
		case "root_hash_sig_key_desc":
			value = row.freeText(",verity_mode=", ",verity_error_mode=")
		case "verity_mode":
			_, late := find(e.attrs[first:], "verity_error_mode")
			row.need(!late, "verity_mode follows verity_error_mode")
			value = row.rawValue()
		case "", "target_begin", "target_len", "target_name", "target_version":
			row.fail("a key is repeated or out of place")
		default:
			value = row.rawValue()
		}
		_, repeated := find(e.attrs[first:], string(key))
		row.need(!repeated, "a key is repeated, so one of the two is part of a value")
		row.need(len(e.attrs)-first < maxAttrs, "more than 1024 attributes in a row")
		e.attrs = append(e.attrs, Attr{key, value})
	}
	row.need(row.done(), "want , or the end of the row")
}

// rawValue reads up to the next ",key=", a ";" or the end.
func (s *scanner) rawValue() []byte {
	text, start, end := s.text, s.at, s.at
	for {
		end += indexSeparator(text[end:], ';')
		if end == len(text) || text[end] == ';' || text[end] == ',' && keySize(text[end+1:]) > 0 {
			s.at = end
			return text[start:end:end]
		}
		end++
	}
}

// freeText reads a value that whoever loads the table chooses freely. It runs to the first of the
// keys that the kernel prints next, or to the end of the row, whatever it holds.
func (s *scanner) freeText(successors ...string) []byte {
	rest := s.text[s.at:]
	size := len(rest)
	for _, key := range successors {
		if n := bytes.Index(rest[:size], []byte(key)); n >= 0 {
			size = n
		}
	}
	s.at += size
	return rest[:size:size]
}
