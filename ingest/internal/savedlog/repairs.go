package savedlog

import (
	"html"
	"io"
	"iter"
	"mime/quotedprintable"
	"regexp"
	"strconv"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/unicode/norm"
)

// lineRepairs each undo one thing that happens to a line, outermost first.
var lineRepairs = [...]func(string) string{
	fromQuotedPrintable,
	fromJSONString,
	replacing("[", kernelMessage, ""),
	replacing("|", `<\w+:[^<>|]*\|([^<>]*)>`, "$1"),       // a chat's link, for a name such as libc.so
	replacing("](", `\[([^\[\]]*)\]\(\w+:[^()]*\)`, "$1"), // the same in Markdown
	replacing("<", `<(https?|mailto):[^<>]*>|</?[a-zA-Z][a-z0-9]*( [^<>]*)?/?>`, ""),
	html.UnescapeString,
	replacing(`\`, `\\([_*|\[\]<>#~.+()-])`, "$1"), // Markdown's escapes
	// Older Markdown reads the underscores of an event's name as emphasis.
	replacing(" dm", ` dm\*?(table|device|target)\*?(load|clear|resume|remove|rename|update)\b`, " dm_${1}_$2"),
	fromTypography,
	withoutEndMarks,
	fromCaretNotation,
}

// replacing returns a repair that replaces a pattern, in the lines that hold its sign.
func replacing(sign, pattern, replacement string) func(string) string {
	compiled := regexp.MustCompile(pattern)
	return func(text string) string {
		if !strings.Contains(text, sign) {
			return text
		}
		return compiled.ReplaceAllString(text, replacement)
	}
}

func fromQuotedPrintable(text string) string {
	if !strings.Contains(text, "=") {
		return text
	}
	plain, err := io.ReadAll(quotedprintable.NewReader(strings.NewReader(text + "\n")))
	if err != nil {
		return text
	}
	return strings.TrimSuffix(string(plain), "\n")
}

// fromJSONString reads a record that is part of a quoted string, as automation tools print it.
func fromJSONString(text string) string {
	if !strings.ContainsAny(text, `\"`) {
		return text
	}
	var plain []byte
	for rest := strings.ReplaceAll(text, `\/`, "/"); rest != "" && rest[0] != '"'; {
		r, wide, tail, err := strconv.UnquoteChar(rest, '"')
		switch {
		case err != nil:
			return text
		case wide:
			plain = utf8.AppendRune(plain, r)
		default:
			plain = append(plain, byte(r))
		}
		rest = tail
	}
	return strings.TrimRight(string(plain), "\r\n")
}

var typography = strings.NewReplacer(
	"\u00a0", " ", "\u202f", " ", "\u2007", " ", "\u2009", " ",
	"\u200b", "", "\u200c", "", "\u200d", "", "\u200e", "", "\u200f", "", "\u2060", "", "\ufeff", "", "\u00ad", "",
	"\u2010", "-", "\u2011", "-", "–", "-", "—", "--", "‘", "'", "’", "'", "“", `"`, "”", `"`, "…", "...", "ﬁ", "fi", "ﬂ", "fl",
	"\r", "", "\f", "", "\x00", "", "\x1a", "", "\x0f", "",
)

// fromTypography undoes what word processors and web pages do to spaces and punctuation, and drops
// the control characters of serial lines.
func fromTypography(text string) string { return typography.Replace(text) }

// withoutEndMarks drops what editors, frames and code spans put at the end of a line.
func withoutEndMarks(text string) string {
	rest := strings.TrimRight(text, " ")
	for _, mark := range [...]string{"$", "^M", `\`, "│", "┃", "|", "↩", "↵", "⏎", "¶", "␊", "␍", "```", "`", "',", "'"} {
		rest = strings.TrimSuffix(rest, mark)
	}
	if len(rest) == len(strings.TrimRight(text, " ")) {
		return text
	}
	return rest
}

var caretNotation = regexp.MustCompile(`M-\^[?@-_]|M-[ -~]|\^[?@-_]|<[0-9A-F]{2}>`)

// fromCaretNotation reads the bytes that cat -v and less spell out.
func fromCaretNotation(text string) string {
	if !strings.ContainsAny(text, "^<") && !strings.Contains(text, "M-") {
		return text
	}
	return caretNotation.ReplaceAllStringFunc(text, func(spelled string) string {
		if value, err := strconv.ParseUint(strings.Trim(spelled, "<>"), 16, 8); err == nil {
			return string([]byte{byte(value)})
		}
		rest, high := strings.CutPrefix(spelled, "M-")
		c := rest[len(rest)-1]
		if len(rest) == len("^A") {
			c ^= 0x40
		}
		if high {
			c |= 0x80
		}
		return string([]byte{c})
	})
}

var (
	codePages = [...]*charmap.Charmap{charmap.Windows1252, charmap.ISO8859_1, charmap.CodePage437, charmap.CodePage850, charmap.Macintosh}
	// Markdown reads the underscores of Python's special names as emphasis.
	emphasised = regexp.MustCompile(`/\**(pycache|init|main|future)\**([/.])`)
)

// respellings yields a whole record, and then what it was if its spaces or its characters were converted.
func respellings(text string) iter.Seq[string] {
	return func(yield func(string) bool) {
		if !yield(text) {
			return
		}
		for _, other := range append(respaced(text), recoded(text)...) {
			if other != text && !yield(other) {
				return
			}
		}
	}
}

func respaced(text string) (others []string) {
	if strings.Contains(text, "\t") || strings.Contains(text, "  ") {
		others = append(others, strings.ReplaceAll(text, "\t", " "), strings.Join(strings.Fields(text), " "))
	}
	const beforeName = 4
	fields := strings.SplitN(text, " ", beforeName+1)
	if len(fields) <= beforeName {
		return others
	}
	head, tail := strings.Join(fields[:beforeName], " ")+" ", fields[beforeName]
	if name, rest, more := strings.Cut(tail, " "); more {
		// A tab or newline in a name can become spaces, and a web page drops the spaces of empty fields.
		rest = strings.TrimLeft(rest, " ")
		others = append(others, head+name+"\t"+rest, head+name+"\n"+rest)
		for empty := 1; empty <= 4 && fields[2] != "ima-buf"; empty++ {
			others = append(others, head+name+strings.Repeat(" ", empty+1)+rest)
		}
	}
	if strings.Contains(tail, ".py") {
		const restored = "/__${1}__$2"
		// Two passes, because neighbours share the slash between them.
		others = append(others, head+emphasised.ReplaceAllString(emphasised.ReplaceAllString(tail, restored), restored))
	}
	return others
}

func recoded(text string) (others []string) {
	if !strings.ContainsFunc(text, func(r rune) bool { return r >= utf8.RuneSelf }) {
		return nil
	}
	for _, page := range codePages {
		convert := page.NewDecoder().String
		if utf8.ValidString(text) {
			convert = page.NewEncoder().String
		}
		if other, err := convert(text); err == nil {
			others = append(others, other)
		}
	}
	return append(others, norm.NFC.String(text), norm.NFD.String(text))
}
