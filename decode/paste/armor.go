package paste

import (
	"bytes"
	"encoding/base64"
	"encoding/hex"
	"slices"
	"strconv"
	"strings"
)

const (
	// longLine is more digits than a word of the text around the data has.
	longLine = 16
	// maxRepeated bounds what the "*" lines of one dump may stand for.
	maxRepeated = 16 << 20
)

// Unarmor returns the bytes that text may stand for as a dump (xxd, hexdump, od), as hex or as
// base64, the likeliest first. Prompts and prose above and below the data are passed over.
func Unarmor(text string) (readings [][]byte) {
	var lines []string
	for line := range strings.Lines(text) {
		if line = strings.TrimSpace(Unquoted(Shown(line))); line != "" {
			lines = append(lines, line)
		}
	}
	if data := readDump(lines); len(data) > 0 {
		readings = append(readings, data)
	}
	if data, err := hex.DecodeString(gather(lines, hexDigits)); err == nil && len(data) > 0 {
		readings = append(readings, data)
	}
	digits := gather(lines, base64Digits)
	if data, err := base64.RawStdEncoding.DecodeString(digits); err == nil && len(data) > 0 && !isMostlyHex(digits) {
		readings = append(readings, data)
	}
	return readings
}

// gather joins the digits of the lines that hold the data. It gives nothing if other text
// interrupts them, since a part must not pass for the whole.
func gather(lines []string, digitsOf func(line string) string) string {
	var all strings.Builder
	ended := false
	for _, line := range lines {
		digits := digitsOf(strings.Trim(line, "\"'`,;"))
		long := len(digits) >= longLine
		if long && ended {
			return ""
		}
		if long || all.Len() > 0 && !ended {
			all.WriteString(digits)
			ended = !long || strings.HasSuffix(line, "=")
		}
	}
	return all.String()
}

var hexPunctuation = strings.NewReplacer("0x", "", "0X", "", `\x`, "", " ", "", "\t", "", ":", "", ",", "", "-", "")

func hexDigits(line string) string {
	if line = hexPunctuation.Replace(line); !allHex(line) {
		return ""
	}
	return line
}

var base64Standard = strings.NewReplacer("-", "+", "_", "/", `\n`, "", `\/`, "/")

func base64Digits(line string) string {
	// A form that takes one line turns line breaks into spaces, but only after a long word.
	words := strings.Fields(line)
	if len(words) == 0 || strings.HasPrefix(line, "-----") || slices.ContainsFunc(words[:len(words)-1], func(w string) bool { return len(w) < 2*longLine }) {
		return ""
	}
	line = base64Standard.Replace(strings.TrimRight(strings.Join(words, ""), "="))
	if strings.Trim(line, "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/") != "" {
		return ""
	}
	return line
}

// isMostlyHex tells mistyped hex from base64, in which only zeros, as A, give long runs of hex digits.
func isMostlyHex(text string) bool {
	count := 0
	for i := range len(text) {
		if isHex(text[i]) && text[i] != 'A' {
			count++
		}
	}
	return 4*count > 3*len(text)
}

func allHex(text string) bool {
	for i := range len(text) {
		if !isHex(text[i]) {
			return false
		}
	}
	return true
}

// readDump reads lines that start with their offset, in hex or octal.
func readDump(lines []string) []byte {
	start := slices.IndexFunc(lines, func(line string) bool {
		offset, row := dumpRow(line)
		return len(row) > 0 && strings.Trim(offset, "0") == ""
	})
	if start < 0 {
		return nil
	}
	if data := readRows(lines[start:], 16); data != nil {
		return data
	}
	return readRows(lines[start:], 8)
}

func readRows(lines []string, base int) (data []byte) {
	var last []byte
	repeats, repeated := false, 0
	for i, line := range lines {
		if line == "*" && len(last) > 0 {
			repeats = true
			continue
		}
		label, row := dumpRow(line)
		number, err := strconv.ParseUint(label, base, 31)
		if err != nil {
			if slices.ContainsFunc(lines[i:], func(line string) bool { _, row := dumpRow(line); return len(row) > 0 }) {
				return nil
			}
			break
		}
		offset := int(number)
		if missing := offset - len(data); repeats && missing > 0 {
			if repeated += missing; repeated > maxRepeated {
				return nil
			}
			data = append(data, bytes.Repeat(last, missing/len(last))...)
		}
		// A dump of 16-bit words pads an odd length, which its last line then gives.
		if offset != len(data) && (len(row) > 0 || offset != len(data)-1) {
			return nil
		}
		data, last, repeats = append(data[:offset], row...), row, false
	}
	return data
}

// dumpRow splits a line of a dump into its offset and its bytes, without the column of text.
func dumpRow(line string) (offset string, row []byte) {
	offset, rest, _ := strings.Cut(line, " ")
	offset, isXXD := strings.CutSuffix(offset, ":")
	if len(offset) < 6 || len(offset) > 8 || !allHex(offset) {
		return "", nil
	}
	if isXXD {
		rest, _, _ = strings.Cut(rest, "  ")
	} else if at := strings.IndexAny(rest, "|>"); at >= 0 {
		rest = rest[:at]
	}
	for group := range strings.FieldsSeq(rest) {
		word, err := hex.DecodeString(group)
		if err != nil {
			return "", nil
		}
		if !isXXD {
			slices.Reverse(word) // hexdump and od print little-endian words.
		}
		row = append(row, word...)
	}
	return offset, row
}
