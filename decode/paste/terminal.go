// Package paste undoes what terminals, mail and encodings do to the files that people pass around.
// Its results are guesses, which the caller must prove by a digest or a signature.
package paste

import (
	"regexp"
	"strings"
	"unicode/utf8"
)

var (
	escapeSequence = regexp.MustCompile(`\x1b(?:\[[0-?]*[ -/]*[@-~]|\][^\a\x1b]*(?:\a|\x1b\\)|[()][0-9A-B]|[=>78M])`)
	// Pagers, editors and logs show the escape character in many ways, and clipboards drop it.
	shownColour   = regexp.MustCompile(`\[[0-9;]+m`)
	shownSequence = regexp.MustCompile(`(?:\^\[|ESC|<ESC>|\\(?:e|033|x1[bB]|u001[bB])|#033|=1B|[←␛?\x{FFFD}])?\[[0-9;]*[mK]`)
)

// Shown returns one line as a terminal would show it: without its ending, its colours, or what a
// backspace or a pager has erased.
func Shown(line string) string {
	if strings.Contains(line, "\x1b") {
		line = escapeSequence.ReplaceAllLiteralString(line, "")
	}
	if strings.Contains(line, "[") && shownColour.MatchString(line) {
		line = shownSequence.ReplaceAllLiteralString(line, "")
	}
	line = strings.TrimRight(line, "\r\n")
	// A pager returns to the margin to write over its prompt. After a digest, a CR may be part of a name.
	if at := strings.LastIndexByte(line, '\r'); at >= 0 && !HoldsDigest(line[:at]) {
		line = line[at+1:]
	}
	if !strings.Contains(line, "\b") {
		return line
	}
	shown := make([]byte, 0, len(line))
	for _, c := range []byte(line) {
		if c != '\b' {
			shown = append(shown, c)
			continue
		}
		_, size := utf8.DecodeLastRune(shown)
		shown = shown[:len(shown)-size]
	}
	return string(shown)
}

// Unquoted returns a line without the marks and spaces that a reply puts before it.
func Unquoted(line string) string {
	for {
		rest := strings.TrimPrefix(strings.TrimLeft(line, "> \t\u00a0\ufeff"), "&gt;")
		if rest == line {
			return line
		}
		line = rest
	}
}

// HoldsDigest looks for more hex digits in a row than a prompt has, such as a container's id.
func HoldsDigest(text string) bool {
	const longRun = 20
	run := 0
	for i := range len(text) {
		if run++; !isHex(text[i]) {
			run = 0
		} else if run == longRun {
			return true
		}
	}
	return false
}

func isHex(c byte) bool { return c-'0' <= 9 || (c|0x20)-'a' <= 'f'-'a' }
