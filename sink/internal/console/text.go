package console

import (
	"fmt"
	"html/template"
	"regexp"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/imaflow/imaflow/sink/internal/console/chain"
)

var templateFuncs = template.FuncMap{
	"text":     visible,
	"clip":     clip,
	"short":    abbreviated,
	"heading":  chain.Heading,
	"number":   grouped,
	"count":    counted,
	"percent":  percent,
	"title":    chain.Title,
	"what":     func(message string) string { what, _ := splitMessage(message); return visible(what) },
	"advice":   func(message string) string { _, advice := splitMessage(message); return visible(advice) },
	"join":     strings.Join,
	"class":    func(s string) string { return strings.ReplaceAll(s, " ", "-") },
	"capital":  func(s string) string { return strings.ToUpper(s[:min(len(s), 1)]) + s[min(len(s), 1):] },
	"stamp":    func(t time.Time) string { return t.UTC().Format("2006-01-02 15:04:05 UTC") },
	"clock":    func(t time.Time) string { return t.UTC().Format(time.TimeOnly) },
	"asset":    assetLink,
	"hostLink": hostAddress,
	"link":     addressOf,
}

// visible spells out whatever in a host's text is invisible, turns the text round, or is not UTF-8.
// Markup is html/template's job.
func visible(text string) string {
	var out []byte
	for i, r := range text {
		switch {
		case r == utf8.RuneError && !strings.HasPrefix(text[i:], string(utf8.RuneError)):
			out = fmt.Appendf(out, `\x%02x`, text[i])
		case strconv.IsPrint(r):
			out = utf8.AppendRune(out, r)
		default:
			out = append(out, strings.Trim(strconv.QuoteRune(r), "'")...)
		}
	}
	return string(out)
}

// clip is visible, cut to at most so many characters.
func clip(limit int, text string) string {
	runes := []rune(visible(text))
	if len(runes) <= limit {
		return string(runes)
	}
	return string(runes[:limit-1]) + "…"
}

var digestTail = regexp.MustCompile(`\b([0-9a-f]{12})[0-9a-f]{28,}\b`)

// abbreviated shortens digests in a sentence. A finding's found and wanted values have them whole.
func abbreviated(text string) string { return digestTail.ReplaceAllString(text, "$1…") }

func grouped(n uint64) string {
	if n < 1000 {
		return strconv.FormatUint(n, 10)
	}
	return fmt.Sprintf("%s,%03d", grouped(n/1000), n%1000)
}

func counted(n uint64, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return grouped(n) + " " + noun + "s"
}

// percent never rounds a part to all or nothing.
func percent(part, whole uint64) string {
	switch {
	case part == 0:
		return "0%"
	case part >= whole:
		return "100%"
	}
	return strconv.FormatFloat(min(max(100*float64(part)/float64(whole), 0.1), 99.9), 'f', 1, 64) + "%"
}

// firstSentence passes over quoted text, which is the host's.
var firstSentence = regexp.MustCompile(`^(?:"(?:[^"\\]|\\.)*"|[^"])*?\. `)

// splitMessage parts what happened from what to do.
func splitMessage(message string) (what, advice string) {
	if first := firstSentence.FindString(message); first != "" {
		return strings.TrimSpace(first), message[len(first):]
	}
	return message, ""
}

var plainWord = regexp.MustCompile(`^[A-Za-z0-9_][A-Za-z0-9_.:/@-]*$`)

// shellWord quotes text so that a shell takes it as one word, and a reader sees all of it.
func shellWord(text string) string {
	switch {
	case plainWord.MatchString(text):
		return text
	case visible(text) == text && !strings.Contains(text, `\`):
		// Fish reads a backslash even between single quotes.
		return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'"
	}
	word := []byte("$'")
	for _, b := range []byte(text) {
		if plainWord.Match([]byte{'a', b}) {
			word = append(word, b)
		} else {
			word = fmt.Appendf(word, `\x%02x`, b)
		}
	}
	return string(word) + "'"
}
