package flags

import (
	"fmt"
	"io"
	"os"
	"strings"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const maxTextFile = 4 << 20

// ReadSecret returns the content of a file without its final line ending.
func ReadSecret(path string) (string, error) {
	text, err := readText(path)
	return strings.TrimRight(text, "\r\n"), err
}

// readText reads a small text file, in UTF-8 or in the encoding that its byte-order mark names.
func readText(path string) (string, error) {
	file, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer func() { _ = file.Close() }()
	text, err := io.ReadAll(io.LimitReader(transform.NewReader(file, unicode.BOMOverride(transform.Nop)), maxTextFile+1))
	if err != nil {
		return "", err
	}
	if len(text) > maxTextFile {
		return "", fmt.Errorf("%s is larger than %d bytes", path, maxTextFile)
	}
	return string(text), nil
}
