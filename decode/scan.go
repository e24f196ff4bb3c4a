package decode

import (
	"encoding/binary"
	"fmt"
	"math"
	"math/bits"
)

// keyByte marks the bytes of attribute keys and algorithm names.
var keyByte = func() (table [256]bool) {
	for _, c := range "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_-" {
		table[c] = true
	}
	return table
}()

func isDigit(c byte) bool { return c-'0' <= 9 }

// digits reads a decimal number at text[at]. It stops before a digit that would overflow.
func digits(text []byte, at int) (n uint64, end int) {
	for ; at < len(text) && isDigit(text[at]); at++ {
		digit := uint64(text[at] - '0')
		if n >= math.MaxUint64/10 && (n > math.MaxUint64/10 || digit > math.MaxUint64%10) {
			break
		}
		n = n*10 + digit
	}
	return n, at
}

// scanner walks a device-mapper payload. It remembers its first failure, after which it is at
// the end, so that parsing is straight-line code with one check.
type scanner struct {
	text     []byte
	at       int
	problem  string
	failedAt int
}

func (s *scanner) done() bool { return s.at >= len(s.text) }

func (s *scanner) fail(problem string) {
	if s.problem == "" {
		s.problem, s.failedAt = problem, s.at
	}
	s.at = len(s.text)
}

func (s *scanner) err() error {
	if s.problem == "" {
		return nil
	}
	return fmt.Errorf("dm payload, byte %d: %s, at %s", s.failedAt, s.problem, excerpt(s.text[s.failedAt:]))
}

func (s *scanner) sees(literal string) bool { return hasPrefix(s.text[s.at:], literal) }

func (s *scanner) accept(literal string) bool {
	if hasPrefix(s.text[s.at:], literal) {
		s.at += len(literal)
		return true
	}
	return false
}

// need fails unless a literal was accepted. It is apart from accept so that both are inlined,
// and the literal compared as a constant.
func (s *scanner) need(accepted bool, problem string) {
	if !accepted {
		s.fail(problem)
	}
}

func (s *scanner) number(most uint64) uint64 {
	n, end := digits(s.text, s.at)
	if end == s.at || n > most {
		s.fail("want a number in range")
		return 0
	}
	s.at = end
	return n
}

func (s *scanner) uint32() uint32 { return uint32(s.number(math.MaxUint32)) }
func (s *scanner) uint64() uint64 { return s.number(math.MaxUint64) }

// version reads digits and dots.
func (s *scanner) version() []byte {
	start := s.at
	s.at = versionEnd(s.text, start)
	return s.text[start:s.at:s.at]
}

func versionEnd(text []byte, at int) int {
	for at < len(text) && (isDigit(text[at]) || text[at] == '.') {
		at++
	}
	return at
}

// key reads "key=", or nothing.
func (s *scanner) key() []byte {
	size := keySize(s.text[s.at:])
	if size == 0 {
		return nil
	}
	s.at += size + 1
	return s.text[s.at-size-1 : s.at-1 : s.at-1]
}

// keySize returns the length of the key that text starts with, if "=" follows it.
func keySize(text []byte) int {
	for i, c := range text {
		if !keyByte[c] {
			if c == '=' {
				return i
			}
			break
		}
	}
	return 0
}

// escaped reads a name, a uuid or another value outside rows, up to an unescaped separator.
// Only a value with escapes is copied, to the end of *spare.
func (s *scanner) escaped(spare *[]byte) []byte {
	text, start := s.text, s.at
	end := start + indexSeparator(text[start:], '\\')
	if end == len(text) || text[end] != '\\' {
		s.at = end
		return text[start:end:end]
	}
	out := append(*spare, text[start:end]...)
	for ; end < len(text) && text[end] != ',' && text[end] != ';'; end++ {
		if text[end] == '\\' && end+1 < len(text) {
			end++
		}
		out = append(out, text[end])
	}
	value := out[len(*spare):len(out):len(out)]
	s.at, *spare = end, out
	return value
}

// indexSeparator returns the offset of the first comma, semicolon or other, or len(text). All are ASCII.
func indexSeparator(text []byte, other byte) int {
	at, others := 0, uint64(other)*eachByte
	for ; at+8 <= len(text); at += 8 {
		// Subtracting one borrows from the top bit of a byte that the XOR made zero.
		word := binary.LittleEndian.Uint64(text[at:])
		comma, semicolon, third := word^(','*eachByte), word^(';'*eachByte), word^others
		if found := ((comma - eachByte) | (semicolon - eachByte) | (third - eachByte)) &^ word & (0x80 * eachByte); found != 0 {
			return at + bits.TrailingZeros64(found)/8
		}
	}
	for at < len(text) && text[at] != ',' && text[at] != ';' && text[at] != other {
		at++
	}
	return at
}

const tableHashText = len("sha256:") + 64

func (s *scanner) tableHash(h *TableHash) {
	if h.Set {
		s.fail("a table hash is given twice")
		return
	}
	text := s.text[s.at:]
	if len(text) < tableHashText || !hasPrefix(text, "sha256:") || !decodeHex(h.Sum[:], text[len("sha256:"):tableHashText]) {
		s.fail("want sha256: and 64 hex digits")
		return
	}
	h.Set, s.at = true, s.at+tableHashText
}
