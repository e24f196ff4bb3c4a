package main

import (
	"fmt"
	"io"
	"slices"
	"strconv"
	"unicode/utf16"
	"unicode/utf8"
)

// terminalSafeJSON escapes the characters that JSON allows and a terminal would act on. Each write
// must hold whole lines of compact JSON.
type terminalSafeJSON struct{ io.Writer }

func (w terminalSafeJSON) Write(lines []byte) (int, error) {
	if !slices.ContainsFunc(lines, func(b byte) bool { return b > '~' }) {
		return w.Writer.Write(lines)
	}
	var safe []byte
	for _, r := range string(lines) {
		if r == '\n' || strconv.IsPrint(r) {
			safe = utf8.AppendRune(safe, r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			safe = fmt.Appendf(safe, `\u%04x`, unit)
		}
	}
	_, err := w.Writer.Write(safe)
	return len(lines), err
}
