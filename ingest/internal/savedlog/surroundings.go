package savedlog

import (
	"regexp"
	"slices"
	"strings"

	"github.com/imaflow/imaflow/decode/paste"
)

// maxSurroundings bounds what is skipped above the first record, and below the last.
const maxSurroundings = 64 << 10

const (
	pagerPrompt   = `:|\(END\)|-- ?More ?--.*|(\S+ )?lines \d+-\d+.*|byte \d+.*|\S+ \(END\)|\(press RETURN\)`
	kernelMessage = `\[ *\d+\.\d{6}\] .*`
	chatHeading   = `(\S+ ){0,3} *\[?\d{1,2}:\d\d(:\d\d)?( ?[AP]M)?\]?( \S+:?)?`
)

var (
	// filler is a line that comes between records without standing for any.
	filler = regexp.MustCompile(`^(` + pagerPrompt + `|` + kernelMessage + `|` + chatHeading +
		"|(```|~~~)\\w*|\\{(code|noformat)\\}|~|\\^L|(</?[a-zA-Z][^<>]*>)+|[─━┴┬┼└┘┌┐│ ]+)$")
	// closing is a line with which a shell, a connection, a pager or a letter goes on after the log.
	closing = regexp.MustCompile(`[$#>%❯➜\x1a]|^[\]})"']|^(--|_{4,}|-{4,}.*|={4,}.*|exit|logout|EOF|real\s.*|\^[CD])$|` +
		`(?i:\b(connection|session|script|process|pod|container|channel)\b.*\b(closed|done|ended|terminated|completed|exited|deleted|finished)\b|` +
		`^(exiting|disconnected|detached|\[detached|\[exited|thanks|thank you|cheers|regards|best|kind regards|sent from|on .* wrote:))`)
	// omission is a line that says that the log is not all there.
	omission = regexp.MustCompile(`^\W*(\.\.\.|…)\W*$|(?i:\b(truncated|snip|snipped|omitted|clipped|more lines|show more|read error|input/output error|broken pipe)\b)`)
	// recordMark is what only a record has beside a digest.
	recordMark = regexp.MustCompile(`\b(ima|ima-\w+|evm-sig) |\bsha\d+:[0-9a-f]{20}.* /|\bdm_\w+ |boot_aggregate`)
	cutHeader  = regexp.MustCompile(`^\d{1,2}( [0-9a-fA-F]*)?$`)
)

func bare(text string) string { return strings.TrimSpace(paste.Unquoted(text)) }

func isFiller(text string) bool {
	text = strings.Trim(bare(text), "\x00")
	return text == "" || hexRun(text) < len(text) && filler.MatchString(text) && !mayBeRecord(text)
}

func isClosing(text string) bool { return closing.MatchString(bare(text)) && !mayBeRecord(text) }

// isSentence reports whether a line is blank or has several words, unlike the rest of a wrapped name.
func isSentence(text string) bool {
	return isFiller(text) || strings.Count(bare(text), " ") >= 2 && !paste.HoldsDigest(text) && strings.Trim(text, "0123456789 ") != ""
}

// mayBeRecord reports whether text could be what is left of a record. Such text is never skipped.
func mayBeRecord(text string) bool {
	text = bare(text)
	if !paste.HoldsDigest(text) {
		return cutHeader.MatchString(text)
	}
	digits := 0
	for i := range len(text) {
		digits += hexRun(text[i : i+1])
	}
	return 4*digits >= 3*len(text) || recordMark.MatchString(text)
}

// isProse reports whether a line can be skipped above or below the log.
func isProse(l line) bool {
	return !mayBeRecord(l.text) && !strings.ContainsFunc(l.text, func(r rune) bool { return r < ' ' && !strings.ContainsRune("\a\t\f\r\x0e\x0f\x1a\x1b", r) })
}

// isTrailer reports whether the lines after the last record belong to whatever the log was pasted
// from or into. Without text above the log to show that it was, the first must be a known one.
func isTrailer(lines []line, pasted bool) bool {
	return (pasted || isClosing(lines[0].text)) && !omission.MatchString(lines[0].text) &&
		!slices.ContainsFunc(lines, func(l line) bool { return !isProse(l) })
}
