package inventory

import (
	"bytes"
	"errors"
	"regexp"
	"strings"
	"unicode"
	"unicode/utf8"

	utf16 "golang.org/x/text/encoding/unicode"
)

// decodeText returns the file as UTF-8 with plain newlines. It does not guess a legacy code page:
// a label read wrongly would keep a rule from selecting its host.
func decodeText(data []byte) (string, error) {
	var err error
	starts := func(prefix string) bool { return bytes.HasPrefix(data, []byte(prefix)) }
	switch {
	case starts("PK\x03\x04") || starts("\xd0\xcf\x11\xe0"):
		return "", errors.New(`it is a workbook or an archive: save the sheet as "CSV UTF-8"`)
	case starts("\x1f\x8b"):
		return "", errors.New("it is compressed: unpack it")
	case len(data) < 2:
	case starts("\xff\xfe") || data[0] != 0 && data[1] == 0:
		data, err = fromUTF16(data, utf16.LittleEndian)
	case starts("\xfe\xff") || data[0] == 0 && data[1] != 0:
		data, err = fromUTF16(data, utf16.BigEndian)
	}
	if err != nil {
		return "", err
	}
	text := strings.TrimSuffix(strings.TrimLeft(string(data), "\ufeff"), "\x1a")
	text = strings.ReplaceAll(strings.ReplaceAll(text, "\r\n", "\n"), "\r", "\n")
	if bad := strings.IndexFunc(text, func(r rune) bool { return r == 0 || r == utf8.RuneError }); bad >= 0 {
		return "", atLine(1+strings.Count(text[:bad], "\n"), errors.New(`it is not UTF-8 or UTF-16 text: save it as "CSV UTF-8"`))
	}
	if strings.Contains(text, "```") {
		text = markdownFence.ReplaceAllString(text, "")
	}
	return text, nil
}

// markdownFence matches the lines that come along when a list is copied from a page.
var markdownFence = regexp.MustCompile("(?m)^```\\w* *$")

func fromUTF16(data []byte, order utf16.Endianness) ([]byte, error) {
	return utf16.UTF16(order, utf16.UseBOM).NewDecoder().Bytes(data)
}

// trim drops spaces, and the marks of no width that pasting leaves.
func trim(text string) string {
	return strings.TrimFunc(text, func(r rune) bool { return unicode.IsSpace(r) || r > unicode.MaxASCII && unicode.Is(unicode.Cf, r) })
}
