package digestlist

import (
	"bufio"
	"bytes"
	"errors"
	"io"

	"golang.org/x/text/encoding/unicode"
)

// File is what a list's file holds. Only Keylime's formats have more than Files.
type File struct {
	Files, Keyrings, Buffers *List
	// Excludes are Python patterns, anchored at the start of a name only.
	Excludes        []string
	IgnoredKeyrings []string
	Keys            []Key
	HasDMPolicy     bool
	// Signed is set if the file was an envelope whose signature Options.Signer accepted.
	Signed bool
}

// Key is one of a runtime policy's verification keys.
type Key struct {
	DER []byte
	ID  uint32
}

// Options say how to read a file.
type Options struct {
	// IgnorePaths lists each file's digest under any path.
	IgnorePaths bool
	// Signer reports whether a signature over a message is trusted. Without it an envelope is refused.
	Signer func(message, signature []byte) bool
}

// Read reads the output of sha256sum or one of its relatives, or a Keylime runtime policy or
// legacy allowlist. It streams, so a file never has to fit in memory as text.
func Read(r io.Reader, options Options) (*File, error) {
	text, err := asUTF8(r)
	if err != nil {
		return nil, err
	}
	f := &reading{Options: options}
	f.files.ignorePaths = options.IgnorePaths
	// An error here comes again when the text is read.
	start, _ := text.Peek(4096)
	if bytes.HasPrefix(bytes.TrimSpace(start), []byte("{")) {
		err = f.readJSON(text)
	} else {
		err = f.readLines(text, start)
	}
	if err != nil {
		return nil, err
	}
	file := f.File
	file.Files, file.Keyrings, file.Buffers = f.files.list(), f.keyrings.list(), f.buffers.list()
	return &file, nil
}

// reading is a File under way.
type reading struct {
	Options
	File
	files, keyrings, buffers builder
	digest                   [64]byte
}

// asUTF8 converts UTF-16. It leaves other text as it is, since a path is bytes in no encoding.
func asUTF8(r io.Reader) (*bufio.Reader, error) {
	const size = 64 << 10
	text := bufio.NewReaderSize(r, size)
	start, err := text.Peek(4)
	if err != nil {
		if errors.Is(err, io.EOF) {
			err = nil
		}
		return text, err
	}
	order := unicode.LittleEndian
	switch head := string(start); {
	case head == "\xff\xfe\x00\x00", head == "\x00\x00\xfe\xff":
		return nil, errors.New("the file is UTF-32: save it as UTF-8")
	case head[:2] == "\x1f\x8b", head == "\x28\xb5\x2f\xfd", head == "\xfd7zX", head == "PK\x03\x04":
		return nil, errors.New("the file is compressed: unpack it, or make a list of an archive's files with imaflow allowlist")
	case head[:2] == "\xfe\xff", head[0] == 0 && head[1] != 0:
		order = unicode.BigEndian
		fallthrough
	case head[:2] == "\xff\xfe", head[0] != 0 && head[1] == 0:
		text = bufio.NewReaderSize(unicode.UTF16(order, unicode.UseBOM).NewDecoder().Reader(text), size)
	}
	for {
		if mark, _ := text.Peek(len(byteOrderMark)); string(mark) != byteOrderMark {
			return text, nil
		}
		_, _ = text.Discard(len(byteOrderMark))
	}
}

const byteOrderMark = "\ufeff"
