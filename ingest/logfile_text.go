package ingest

import (
	"bufio"
	"bytes"
	"crypto/sha1"
	"crypto/sha256"
	"crypto/sha512"
	"errors"
	"io"
	"slices"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/imaflow/imaflow/decode"
)

// maxShellText bounds what is skipped above the first record, and below the last.
const maxShellText = 16 << 10

// open tells text from binary, and undoes a text file's encoding.
func (l *logFile) open(content io.Reader) error {
	source := bufio.NewReader(content)
	peeked, err := source.Peek(4)
	if err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	head := string(peeked)
	l.source, l.text = source, true
	var wide encoding.Encoding
	switch {
	case strings.HasPrefix(head, "\xef\xbb\xbf"):
		l.offset, err = source.Discard(3)
		return err
	case head == "\xff\xfe\x00\x00" || head == "\x00\x00\xfe\xff":
		wide = utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)
	case strings.HasPrefix(head, "\xff\xfe") || strings.HasPrefix(head, "\xfe\xff"):
		wide = unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)
	case len(head) < 4:
		return nil
	case head[1] == 0 && head[2] == 0: // the middle of a PCR index
		l.text = false
	case head[1] == 0 && head[3] == 0:
		wide = unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	case head[0] == 0 && head[2] == 0:
		wide = unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	}
	if wide != nil {
		l.source, l.recoded = wide.NewDecoder().Reader(source), true
	}
	return nil
}

// dropFromLostName ends the batch at a record whose name did not survive being saved as UTF-16,
// which would otherwise be taken for tampering.
func (l *logFile) dropFromLostName() *decode.Error {
	start := 0
	for i, r := range l.batch.Records {
		beyondASCII := slices.ContainsFunc(l.pending[start:r.End], func(c byte) bool { return c >= utf8.RuneSelf })
		if beyondASCII && !r.Violation && !matchesDigest(r) {
			l.batch.Records = l.batch.Records[:i]
			return &decode.Error{
				Record: i + 1, Offset: start, Line: bytes.Count(l.pending[:start], []byte("\n")) + 1,
				Reason: "a name that is not ASCII does not match its digest, probably because the log was saved as UTF-16 or UTF-32: copy the file itself, or use the binary log",
			}
		}
		start = r.End
	}
	return nil
}

func matchesDigest(r decode.Record) bool {
	newHash := sha512.New
	switch len(r.Digest) {
	case sha1.Size:
		newHash = sha1.New
	case sha256.Size:
		newHash = sha256.New
	case sha512.Size384:
		newHash = sha512.New384
	}
	h := newHash()
	h.Write(r.Data)
	return bytes.Equal(h.Sum(nil), r.Digest)
}

// preambleSize measures the prompts and titles above the first line that holds a digest. That
// line stays, so a damaged first record is an error and is never skipped.
func preambleSize(text []byte) int {
	size := 0
	for line := range bytes.Lines(text) {
		switch {
		case holdsDigest(line):
			return size
		case !isShellText(line) || size > maxShellText:
			return 0
		}
		size += len(line)
	}
	return 0
}

// isTrailer reports whether text is a prompt and what was typed at it, or DOS's end-of-file mark.
func isTrailer(text []byte) bool {
	prompt, _, _ := bytes.Cut(text, []byte("\n"))
	return len(text) <= maxShellText && bytes.ContainsAny(prompt, "$#>%❯➜\x1a") && isShellText(text) && !holdsDigest(text)
}

func isShellText(text []byte) bool {
	return !slices.ContainsFunc(text, func(c byte) bool { return c < ' ' && !strings.ContainsRune("\a\b\t\n\r\x1a\x1b", rune(c)) })
}

// holdsDigest looks for more hex digits in a row than a prompt has, such as a container's id.
func holdsDigest(text []byte) bool {
	const longRun = 20
	run := 0
	for _, c := range text {
		if run++; !strings.ContainsRune("0123456789abcdefABCDEF", rune(c)) {
			run = 0
		} else if run == longRun {
			return true
		}
	}
	return false
}
