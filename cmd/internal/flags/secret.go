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

// Secret returns the value of a flag, or the content of the file that the flag's "-file" twin names,
// without its final line ending.
func Secret(flag, value, file string) (string, error) {
	if file == "" {
		return value, nil
	}
	if value != "" {
		return "", fmt.Errorf("give %s or %[1]s-file, not both", flag)
	}
	text, err := readText(file)
	if err != nil {
		return "", fmt.Errorf("%s-file: %w", flag, err)
	}
	return strings.TrimRight(text, "\r\n"), nil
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
