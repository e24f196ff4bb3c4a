// Package textfile undoes what editors and shells do to small text files.
package textfile

import (
	"bytes"
	"encoding/binary"
	"strings"
	"unicode/utf16"
)

// Decode returns data as UTF-8 with plain newlines and no byte-order mark. UTF-16 is known by
// its mark, or by a zero byte beside an ASCII first character.
func Decode(data []byte) string {
	var text string
	switch {
	case len(data) < 2:
		text = string(data)
	case bytes.HasPrefix(data, []byte{0xff, 0xfe}) || data[0] != 0 && data[1] == 0:
		text = fromUTF16(data, binary.LittleEndian)
	case bytes.HasPrefix(data, []byte{0xfe, 0xff}) || data[0] == 0 && data[1] != 0:
		text = fromUTF16(data, binary.BigEndian)
	default:
		text = string(data)
	}
	text = strings.TrimLeft(text, "\ufeff")
	// A DOS editor's end-of-file mark.
	text = strings.TrimSuffix(text, "\x1a")
	if strings.Contains(text, "\r") {
		text = strings.ReplaceAll(strings.ReplaceAll(text, "\r\n", "\n"), "\r", "\n")
	}
	return text
}

func fromUTF16(data []byte, order binary.ByteOrder) string {
	units := make([]uint16, len(data)/2)
	for i := range units {
		units[i] = order.Uint16(data[2*i:])
	}
	return string(utf16.Decode(units))
}
