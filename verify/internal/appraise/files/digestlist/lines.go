package digestlist

import (
	"bufio"
	"bytes"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"strings"
)

// maxLine is far above the kernel's longest path with every byte escaped.
const maxLine = 64 << 10

const blanks = " \t"

// readLines reads one entry a line. start is the beginning of the text.
func (f *reading) readLines(text io.Reader, start []byte) error {
	// sha256sum --zero ends its lines with NUL, and escapes nothing.
	end := byte('\n')
	if bytes.IndexByte(start, 0) >= 0 {
		end = 0
	} else if bytes.IndexByte(start, '\n') < 0 && bytes.IndexByte(start, '\r') >= 0 {
		end = '\r'
	}
	lines := bufio.NewScanner(text)
	lines.Buffer(nil, maxLine)
	lines.Split(func(data []byte, atEOF bool) (int, []byte, error) {
		if i := bytes.IndexByte(data, end); i >= 0 {
			return i + 1, data[:i], nil
		} else if atEOF && len(data) > 0 {
			return len(data), data, nil
		}
		return 0, nil, nil
	})
	number := 1
	for ; lines.Scan(); number++ {
		if err := f.readLine(lines.Bytes()); err != nil {
			return fmt.Errorf("line %d: %w", number, err)
		}
	}
	if errors.Is(lines.Err(), bufio.ErrTooLong) {
		return fmt.Errorf("line %d is longer than %d KiB: a list has one digest and path a line", number, maxLine>>10)
	}
	return lines.Err()
}

func (f *reading) readLine(line []byte) error {
	// Files that were joined keep their marks.
	line = bytes.TrimLeft(bytes.TrimPrefix(bytes.TrimRight(line, "\r\x1a"), []byte(byteOrderMark)), blanks)
	if len(line) == 0 || line[0] == '#' {
		return nil
	}
	line, escaped := bytes.CutPrefix(line, []byte(`\`))
	word, path := line, []byte(nil)
	if i := bytes.IndexAny(line, blanks); i >= 0 {
		word, path = line[:i], bytes.TrimPrefix(bytes.TrimLeft(line[i:], blanks), []byte("*"))
	}
	algorithm, digest := f.readDigest(word)
	if digest == nil {
		if word, path = cutTagged(line); word != nil {
			algorithm, digest = f.readDigest(word)
		}
	}
	switch {
	case digest == nil:
		return fmt.Errorf("%.80q is not a digest in hex and a path, as sha256sum writes them", line)
	case algorithm == "":
		return fmt.Errorf("%.140q has %d hex digits, which is no digest of that kind: is the line cut short?", word, 2*len(digest))
	case len(path) == 0 || string(path) == "-" || string(path) == "stdin":
		return f.files.add(algorithm, digest, nil)
	case escaped:
		path = []byte(unescaper.Replace(string(path)))
	}
	if keyring, ok := bytes.CutPrefix(path, []byte("%keyring:")); ok {
		return f.keyrings.add(algorithm, digest, bytes.TrimRight(keyring, blanks))
	}
	// Blanks at the end may be the name's or an editor's, so both are listed.
	if trimmed := bytes.TrimRight(path, blanks); len(trimmed) < len(path) {
		if err := f.files.add(algorithm, digest, trimmed); err != nil {
			return err
		}
	}
	return f.files.add(algorithm, digest, path)
}

var unescaper = strings.NewReplacer(`\\`, `\`, `\n`, "\n", `\r`, "\r")

// cutTagged splits "SHA256 (path) = HEX", as BSD, OpenSSL and --tag write it, into "SHA256:HEX" and path.
func cutTagged(line []byte) (word, path []byte) {
	open, shut := bytes.IndexByte(line, '('), bytes.LastIndexByte(line, ')')
	if open <= 0 || shut < open {
		return nil, nil
	}
	digits, ok := bytes.CutPrefix(bytes.TrimLeft(line[shut+1:], blanks), []byte("="))
	if !ok {
		return nil, nil
	}
	return fmt.Appendf(nil, "%s:%s", bytes.TrimSpace(line[:open]), bytes.TrimSpace(digits)), line[open+1 : shut]
}

// sizes holds the hashes that IMA can use, by the kernel's names.
var sizes = map[string]int{
	"md5": 16, "sha1": 20, "rmd160": 20, "sha224": 28, "sha256": 32, "sha384": 48, "sha512": 64,
	"sha3-256": 32, "sha3-384": 48, "sha3-512": 64, "sm3": 32, "streebog256": 32, "streebog512": 64, "wp512": 64,
	"verity:sha256": 32, "verity:sha512": 64,
}

var usualAlgorithm = [65]string{16: "md5", 20: "sha1", 28: "sha224", 32: "sha256", 48: "sha384", 64: "sha512"}

var tagSpelling = strings.NewReplacer("sha2-", "sha", "sha-", "sha", "ima:", "")

// readDigest reads "[ALGORITHM:]HEX". The digest is nil unless the word has that form, and the
// algorithm is empty if the length is not its own. The digest lasts until the next call.
func (f *reading) readDigest(word []byte) (algorithm string, digest []byte) {
	colon := bytes.LastIndexByte(word, ':')
	digits := word[colon+1:]
	if len(digits) == 0 || len(digits) > 2*len(f.digest) {
		return "", nil
	}
	size, err := hex.Decode(f.digest[:], digits)
	if err != nil {
		return "", nil
	}
	if colon < 0 {
		return usualAlgorithm[size], f.digest[:size]
	}
	algorithm = tagSpelling.Replace(strings.ToLower(string(word[:colon])))
	switch want, known := sizes[algorithm]; {
	case !known:
		return "", nil
	case want != size:
		algorithm = ""
	}
	return algorithm, f.digest[:size]
}
