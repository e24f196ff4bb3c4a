package savedlog

import (
	"bytes"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/imaflow/imaflow/decode"
)

const (
	copyAgain = "copy the file itself, or use the binary log"

	reasonCut      = "the log is truncated: it ends inside this record, which has no final newline and does not match its digest"
	reasonCutEvent = "the log is truncated: it ends inside this device-mapper event, as when a paste reaches a limit: " + copyAgain
	reasonCR       = "lines end in CR alone, which a name can hold too: save the log with LF or CRLF"
	reasonWrapped  = "the record was wrapped or run together with other text, and no way of joining its lines matches its digest: " + copyAgain
	reasonAltered  = "this is a binary log that a terminal, an editor or a text-mode copy has altered (ssh -t and PowerShell's > do): copy it with scp or ssh -T, or as base64"
	reasonBoot     = "this is the firmware's event log (binary_bios_measurements), which goes to --firmware-log: the IMA log is /sys/kernel/security/ima/binary_runtime_measurements"
)

// otherFiles are what people give in place of a log, by their first bytes.
var otherFiles = [...]struct{ start, name string }{
	{"\xffTCG", "a TPM quote, which goes to --quote"},
	{"-----BEGIN ", "a key or a certificate"},
	{"%PDF", "a PDF document"},
	{`{\rtf`, "an RTF document"},
	{"\xd0\xcf\x11\xe0", "an Office document"},
	{"\x89PNG", "a picture"},
	{"\xff\xd8\xff", "a picture"},
	{"\x7fELF", "a program"},
	{"Rar!", "a RAR archive"},
	{"07070", "a cpio archive"},
	{"version https://git-lfs", "a Git LFS pointer"},
	{`{"record`, "the output of imaflow"},
}

var (
	asciiBootLog = regexp.MustCompile(`^ ?\d{1,2} [0-9a-f]{40} [0-9a-f]{2,8} `)
	webPage      = regexp.MustCompile(`^\s*(?i:<!doctype html|<html)`)
)

// otherContent says what a file is, if its start shows that it is no usable log.
func otherContent(start []byte, text bool) string {
	head := string(start[:min(len(start), headSize)])
	for _, other := range otherFiles {
		if strings.HasPrefix(head, other.start) {
			return "this is " + other.name + ", not an IMA log: give /sys/kernel/security/ima/binary_runtime_measurements"
		}
	}
	namesTemplate := strings.Contains(head, "ima") || strings.Contains(head, "boot_aggregate")
	// A firmware log starts in PCR 0 with EV_NO_ACTION or, before TPM 2.0, with its own version or code.
	firmware := len(head) > 8 && head[:4] == "\x00\x00\x00\x00" && strings.Contains("\x01\x03\x07\x08", head[4:5]) && head[5:8] == "\x00\x00\x00"
	switch {
	case firmware || strings.Contains(head, "Spec ID Event") || asciiBootLog.MatchString(head):
		return reasonBoot
	case !text && isAlteredBinary(start), text && namesTemplate && (isBinary(head) || !isLog(head)) && hasBinaryBytes(head):
		return reasonAltered
	case text && !bytes.Contains(start, []byte("\n")) && bytes.Contains(start, []byte("\r10 ")):
		return reasonCR
	case webPage.MatchString(head):
		return "this is a web page with no IMA log in it: download the raw file"
	}
	return ""
}

func hasBinaryBytes(text string) bool {
	return strings.ContainsAny(text, "\x00\x01\x02\x03\x04\x05\x06") || strings.Contains(text, "^@^@")
}

// isAlteredBinary looks for a CR before every newline, or for bytes that were replaced as not being UTF-8.
func isAlteredBinary(log []byte) bool {
	newlines := bytes.Count(log, []byte("\n"))
	return newlines > 0 && newlines == bytes.Count(log, []byte("\r\n")) ||
		bytes.Contains(log, []byte("boot_aggregate")) && utf8.Valid(log)
}

// explainBinary adds to the reason why the rest of a binary log is no record.
func explainBinary(rest []byte, reason string) string {
	if len(rest) <= headSize && !bytes.ContainsRune(rest, 0) && utf8.Valid(rest) {
		return fmt.Sprintf("%s; or an editor or a terminal added the text %.40q to the binary log", reason, rest)
	}
	return reason
}

// explainOtherText adds to the reason why a line is no record.
func explainOtherText(text, reason string) string {
	switch text = bare(text); {
	case text == "--" || omission.MatchString(text):
		return fmt.Sprintf("the line %.40q says that records were left out: %s", text, copyAgain)
	case !strings.HasPrefix(reason, "not an IMA record") || hasBinaryBytes(text):
		return reason
	case mayBeRecord(text):
		return reason + "; it may be the rest of a record that was wrapped or cut"
	}
	return reason + "; remove any text that is not part of the log"
}

var interruption = regexp.MustCompile(`[Cc]onnection (to \S+ )?(closed|reset)|client_loop: |--More--|\^C`)

// lostText names the damage, if a record that fails its digest shows that part of it was lost on
// the way. Such a record can be neither mended nor blamed on the host.
func (m *mender) lostText(lines []line) string {
	var whole strings.Builder
	for _, l := range lines[:ownLines(lines)] {
		if !isFiller(l.text) {
			whole.WriteString(l.text)
		}
	}
	text := whole.String()[lines[0].header:]
	switch {
	case m.recoded && strings.ContainsFunc(text, func(r rune) bool { return r >= utf8.RuneSelf }):
		return "a name that is not ASCII does not match its digest, probably because the log was saved as UTF-16 or UTF-32: " + copyAgain
	case strings.Contains(text, "\ufffd") || strings.Contains(text, `\ufffd`) || strings.Contains(text, "?"):
		return "characters of the record's name were replaced when the log was converted to another encoding: " + copyAgain
	case strings.Contains(text, "…") || strings.Contains(text, "...") || strings.Contains(text, "truncated]"):
		return "the record was shortened, as its ellipsis shows: " + copyAgain
	case interruption.MatchString(text):
		return "the record is interrupted by a message of the terminal or the connection: " + copyAgain
	}
	if m.edge == nil {
		m.edge = findEdge(m.lines)
	}
	if m.edge.cuts && columns(lines[0].text) >= m.edge.column-1 {
		return fmt.Sprintf("the line was cut off at %d columns, as a pager or a narrow window does: %s", m.edge.column, copyAgain)
	}
	return ""
}

// endsInsideEvent reports whether a record's text stops short of the mark that ends every
// device-mapper payload.
func endsInsideEvent(text string, batch *decode.Batch) bool {
	_, payload, isEvent := strings.Cut(strings.ToLower(text), " 646d5f")
	return isEvent && allHex(payload) && !strings.HasSuffix(payload, "3b") && !strings.HasSuffix(payload, "2c") && !hasEditedEnd(text, batch)
}

// hasEditedEnd reports whether an event's record matches its digest once that mark is put back as its last byte.
func hasEditedEnd(text string, batch *decode.Batch) bool {
	restored := text[:len(text)-len("3b")] + "3b\n"
	return batch.Unmarshal([]byte(restored)) == nil && len(batch.Records) == 1 && batch.Records[0].MatchesDigest()
}

// An edge is the column that no line of a window passes.
type edge struct {
	column int
	// cuts is set if the lines that reach it were cut off there, and are not merely the longest.
	cuts bool
}

func columns(text string) int { return utf8.RuneCountInString(strings.TrimRight(text, " ")) }

func findEdge(lines []line) *edge {
	e := new(edge)
	for _, l := range lines {
		if l.header >= 0 {
			e.column = max(e.column, columns(l.text))
		}
	}
	var batch decode.Batch
	whole, failing, marked := 0, 0, false
	for i, l := range lines {
		if l.header < 0 || columns(l.text) != e.column {
			continue
		}
		own := lines[i:nextHeader(lines, i+1)]
		text := strings.TrimRight(l.text, " ")
		// In hex, a device-mapper payload starts with "dm_" and ends with ";".
		_, payload, isEvent := strings.Cut(strings.ToLower(text), " 646d5f")
		payload = payload[:hexRun(payload)]
		wrapped := slices.ContainsFunc(own[1:ownLines(own)], func(l line) bool { return !isFiller(l.text) })
		if best := bestReading(own, &batch); wrapped || best.proven || strings.HasSuffix(payload, "3b") {
			whole++
		} else if !best.violation {
			failing++
			// The kernel itself leaves the end off a row of 2,047 bytes.
			marked = marked || strings.HasSuffix(text, ">") && !strings.Contains(text, "<") ||
				isEvent && len(payload) < 2*2000 && !strings.HasSuffix(payload, "2c") && !hasEditedEnd(text, &batch)
		}
	}
	e.cuts = failing > whole && (failing > 1 || marked)
	return e
}
