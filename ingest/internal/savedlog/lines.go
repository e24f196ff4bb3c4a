package savedlog

import (
	"strings"

	"github.com/imaflow/imaflow/decode/paste"
)

// A line is one line of the window as a terminal shows it. Where records have run together, each
// starts a line of its own.
type line struct {
	text string
	// offset is where the window's line starts, and runOn is set if text is a later part of it.
	offset int
	runOn  bool
	// altered is set if a terminal shows something else than the window holds.
	altered bool
	// header is where a record starts in text, or -1. What comes before it is the margin.
	header int
}

func splitLines(window string) (lines []line) {
	var shown []line
	offset := 0
	for raw := range strings.Lines(window) {
		text := paste.Shown(raw)
		shown = append(shown, line{text: text, offset: offset, altered: len(text) != len(strings.TrimRight(raw, "\r\n"))})
		offset += len(raw)
	}
	for i, l := range shown {
		l.header = findHeader(l.text, 0, shown[i+1:])
		if l.header > 0 && paste.HoldsDigest(l.text[:l.header]) && mayBeRecord(l.text[:l.header]) {
			l.header = -1 // The margin is the end of the record before.
		}
		for {
			next := findHeader(l.text, max(l.header+len("10 "), 1), shown[i+1:])
			if next < 0 {
				break
			}
			rest := line{text: l.text[next:], offset: l.offset, runOn: true, altered: true}
			l.text, l.altered = l.text[:next], true
			lines, l = append(lines, l), rest
		}
		lines = append(lines, l)
	}
	return lines
}

// nextHeader returns the first line from i on that starts a record, or len(lines).
func nextHeader(lines []line, i int) int {
	for i < len(lines) && lines[i].header < 0 {
		i++
	}
	return i
}

const (
	separators = " \t\u00a0"
	// headerSpan holds a PCR, the widest digest and the start of a template's name.
	headerSpan = 160
	// headerLines is how many lines a narrow terminal can break that into.
	headerLines = 8
)

// findHeader returns where a PCR, a digest and a template name start in text, or -1. They may go
// on in the lines that follow.
func findHeader(text string, from int, following []line) int {
	for at := from; at < len(text); at++ {
		if !isDigit(text[at]) || at > 0 && isAlphanumeric(text[at-1]) && !strings.HasSuffix(text[:at], `\n`) {
			continue
		}
		end := at + 1
		if end < len(text) && isDigit(text[end]) {
			end++
		}
		rest := strings.TrimLeft(text[end:], separators)
		if rest != "" && len(rest) == len(text)-end {
			continue
		}
		if startsWithDigest(rest) || len(rest) < headerSpan && startsWithDigest(continued(rest, following)) {
			return at
		}
	}
	return -1
}

func continued(text string, following []line) string {
	for _, l := range following[:min(len(following), headerLines)] {
		if len(text) >= headerSpan {
			break
		}
		more := paste.Unquoted(l.text)
		text = strings.TrimRight(text, "= ") + more[:min(len(more), headerSpan)]
	}
	return text
}

// startsWithDigest reports whether text starts with a template digest and a template's name.
func startsWithDigest(text string) bool {
	run := hexRun(text[:min(len(text), headerSpan)])
	for _, size := range [...]int{40, 64, 96, 128} {
		if run < size {
			break
		}
		name := strings.TrimLeft(text[size:], separators)
		for _, known := range [...]string{"ima", "evm-", "d-ng", "n-ng", "d|", "n|"} {
			if strings.HasPrefix(name, known) {
				return true
			}
		}
		if name, _, _ = strings.Cut(name[:min(len(name), headerSpan)], " "); run == size && strings.Contains(name, "|") {
			return true
		}
	}
	return false
}

func hexRun(text string) int {
	return len(text) - len(strings.TrimLeft(text, "0123456789abcdefABCDEF"))
}

func isDigit(c byte) bool { return c-'0' <= 9 }

func isAlphanumeric(c byte) bool { return isDigit(c) || (c|0x20)-'a' <= 'z'-'a' }

// withoutMargin takes from a later line of a record what its first line has before the record:
// quoting, a line number, a time or a host's name.
func withoutMargin(text, margin string) string {
	const counted = "0123456789 "
	margin = strings.TrimRight(margin, " ")
	if strings.Trim(margin, counted) == "" {
		return text
	}
	rest := text
	for _, mark := range []byte(margin) {
		if strings.IndexByte(counted, mark) >= 0 {
			continue
		}
		if rest = strings.TrimLeft(rest, counted); rest == "" || rest[0] != mark {
			return paste.Unquoted(text)
		}
		rest = rest[1:]
	}
	// A margin that ends in a number, as a time does, has a space after it.
	if isDigit(margin[len(margin)-1]) {
		rest = strings.TrimLeft(rest, "0123456789")
	}
	return rest
}
