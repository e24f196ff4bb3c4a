package savedlog

import (
	"bufio"
	"bytes"
	"compress/bzip2"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/pierrec/lz4/v4"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/imaflow/imaflow/decode/paste"
	"github.com/imaflow/imaflow/ingest/internal/compression"
)

const (
	// maxLayers is enough for a tar file, compressed, in base64, saved as UTF-16 and then zipped.
	maxLayers = 8
	// maxInMemory bounds the forms that cannot be read as a stream: zip, base64 and hex.
	maxInMemory = 64 << 20
	headSize    = 4096
)

// content is a file without the layers around its log.
type content struct {
	*bufio.Reader
	text    bool
	recoded bool // from UTF-16 or UTF-32
	skipped int  // the size of a byte-order mark
}

func unwrap(r io.Reader) (*content, error) {
	c := new(content)
	for range maxLayers {
		c.Reader = bufio.NewReaderSize(&lastingError{r: r}, headSize)
		// An error comes again when the log is read, after the records before it.
		head, _ := c.Peek(headSize)
		var err error
		if r, err = c.peel(string(head)); r == nil || err != nil {
			return c, err
		}
	}
	return nil, fmt.Errorf("the file is packed or encoded more than %d times over: unpack it first", maxLayers-1)
}

// peel returns what the outermost layer holds, or nil if there is none.
func (c *content) peel(head string) (io.Reader, error) {
	if wide := wideEncoding(head); wide != nil && !c.recoded && !isTar(head) {
		c.recoded = true
		return wide.NewDecoder().Reader(c.Reader), nil
	}
	switch {
	case isTar(head):
		return openTar(c.Reader)
	case strings.HasPrefix(head, zipMagic):
		return openZip(c.Reader)
	case strings.HasPrefix(head, "BZh"):
		return bzip2.NewReader(c.Reader), nil
	case strings.HasPrefix(head, "\x04\x22\x4d\x18"):
		return lz4.NewReader(c.Reader), nil
	case compression.IsCompressed([]byte(head)):
		return compression.NewReader(c.Reader)
	}
	c.text = !isBinary(head) || c.recoded
	if c.text && isArmored(head) {
		c.recoded = false
		return unarmor(c.Reader)
	}
	c.skipped = len(head) - len(strings.TrimLeft(head, "\ufeff"))
	_, err := c.Discard(c.skipped)
	return nil, err
}

// isBinary looks at the middle of a PCR index, which is zero in either byte order.
func isBinary(head string) bool { return len(head) >= 4 && head[1] == 0 && head[2] == 0 }

func wideEncoding(head string) encoding.Encoding {
	switch {
	case strings.HasPrefix(head, "\xff\xfe\x00\x00") || strings.HasPrefix(head, "\x00\x00\xfe\xff"):
		return utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)
	case strings.HasPrefix(head, "\xff\xfe") || strings.HasPrefix(head, "\xfe\xff"):
		return unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)
	case len(head) < 4 || isBinary(head):
		return nil
	case head[1] == 0 && head[3] == 0:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	case head[0] == 0 && head[2] == 0:
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	}
	return nil
}

// mayHoldLog reports whether a file starts like a log, or like something that one is packed in.
func mayHoldLog(head string) bool {
	return isLog(head) || isTar(head) || compression.IsCompressed([]byte(head))
}

// isLog looks for a binary record's template name, or for the start of an ASCII record.
func isLog(head string) bool {
	if wide := wideEncoding(head); wide != nil {
		head, _ = wide.NewDecoder().String(head)
	}
	if isBinary(head) {
		return strings.Contains(head, "ima") || strings.Contains(head, "boot_aggregate")
	}
	lines := splitLines(head)
	return nextHeader(lines, 0) < len(lines)
}

func isArmored(head string) bool {
	if isLog(head) {
		return false
	}
	// The head can end at any digit of a byte, or in the middle of a line of a dump.
	whole := head[:strings.LastIndexByte(head, '\n')+1]
	return armoredLog(head) != nil || armoredLog(whole) != nil || len(head) > 0 && armoredLog(head[:len(head)-1]) != nil
}

func armoredLog(text string) []byte {
	for _, data := range paste.Unarmor(text) {
		if mayHoldLog(string(data[:min(len(data), headSize)])) {
			return data
		}
	}
	return nil
}

func unarmor(r io.Reader) (io.Reader, error) {
	text, err := readInMemory(r, "base64 or hex")
	if err != nil {
		return nil, err
	}
	data := armoredLog(string(text))
	if data == nil {
		return nil, errors.New("the log is in base64 or hex that is cut short or interrupted by other text: copy it again")
	}
	return bytes.NewReader(data), nil
}

func readInMemory(r io.Reader, form string) ([]byte, error) {
	data, err := io.ReadAll(io.LimitReader(r, maxInMemory+1))
	if len(data) > maxInMemory {
		return nil, fmt.Errorf("the %s data is larger than the limit of %d MiB: unpack it first", form, maxInMemory>>20)
	}
	return data, err
}

// lastingError repeats a reader's first error, which a look ahead would otherwise use up.
type lastingError struct {
	r   io.Reader
	err error
}

func (l *lastingError) Read(p []byte) (n int, _ error) {
	if l.err == nil {
		n, l.err = l.r.Read(p)
	}
	return n, l.err
}
