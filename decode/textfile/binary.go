package textfile

import (
	"bytes"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/imaflow/imaflow/decode/paste"
)

// IsText reports whether data, in any encoding that Decode reads, is text that a terminal could have shown.
func IsText(data []byte) bool {
	text, ascii := Decode(data), 0
	for _, r := range text {
		if r == utf8.RuneError || r < ' ' && !unicode.IsSpace(r) && !strings.ContainsRune("\a\b\x1b", r) {
			return false
		}
		if r < utf8.RuneSelf {
			ascii++
		}
	}
	// Nearly any bytes are text in UTF-16, but not in ASCII.
	return 2*ascii >= utf8.RuneCountInString(text)
}

// Originals returns what a small binary file may have been before it was passed around, the
// likeliest first. Text is read as hex or base64. Other data comes first as it is, and then without
// what a terminal or an editor adds.
func Originals(data []byte) [][]byte {
	if IsText(data) {
		return paste.Unarmor(Decode(data))
	}
	originals := [][]byte{data}
	if lines := bytes.Count(data, []byte("\n")); lines > 0 && lines == bytes.Count(data, []byte("\r\n")) {
		originals = append(originals, bytes.ReplaceAll(data, []byte("\r\n"), []byte("\n")))
	}
	for _, original := range originals {
		if at := bytes.LastIndex(original, []byte("Connection to ")); at > 0 {
			originals = append(originals, bytes.TrimSuffix(original[:at], []byte("Shared ")))
		}
		for _, ending := range [...]string{"\n", "\r\n"} {
			if trimmed, ok := bytes.CutSuffix(original, []byte(ending)); ok {
				originals = append(originals, trimmed)
			}
		}
	}
	return originals
}

// Damage says why a file is not the binary that it should be, if it shows a cause.
func Damage(data []byte) string {
	for _, archive := range [...]string{"\x1f\x8b\x08", "\x28\xb5\x2f\xfd", "\xfd7zXZ", "BZh9", "PK\x03\x04", "7z\xbc\xaf"} {
		if bytes.HasPrefix(data, []byte(archive)) {
			return "it is compressed or an archive: unpack it first"
		}
	}
	switch {
	case bytes.Contains(data, []byte("ustar")):
		return "it is a tar archive: unpack it first"
	case IsText(data):
		return "it is text, but not whole base64 or hex of that"
	case utf8.Valid(data) && len(data) > 2*utf8.UTFMax, bytes.HasPrefix(data, []byte("\xff\xfe")), bytes.HasPrefix(data, []byte("\ufeff")):
		return "it was saved as text, which changes binary data (PowerShell's > does): copy the file itself, or pass it as base64"
	}
	return ""
}
