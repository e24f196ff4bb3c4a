package allowlist

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/sassoftware/go-rpmutils/cpio"
)

const (
	rpmMagic      = "\xed\xab\xee\xdb"
	rpmLeadSize   = 96
	maxHeaderSize = 256 << 20
)

// The tags of an rpm header that name its files.
const (
	tagFileDigests     = 1035
	tagDirIndexes      = 1116
	tagBaseNames       = 1117
	tagDirNames        = 1118
	tagDigestAlgorithm = 5011
)

// rpmAlgorithms has OpenPGP's numbers.
var rpmAlgorithms = map[uint32]string{2: "sha1", 8: "sha256", 9: "sha384", 10: "sha512"}

var errDamagedHeader = errors.New("the rpm's header is damaged")

// rpmHeader is read here because the library's own reader links OpenPGP, and C where it can.
type rpmHeader struct{ index, data []byte }

func readRPMHeader(r io.Reader) (h rpmHeader, err error) {
	var intro [16]byte
	if _, err := io.ReadFull(r, intro[:]); err != nil || string(intro[:3]) != "\x8e\xad\xe8" {
		return h, errDamagedHeader
	}
	indexSize := 16 * int64(binary.BigEndian.Uint32(intro[8:]))
	size := indexSize + int64(binary.BigEndian.Uint32(intro[12:]))
	all, err := io.ReadAll(io.LimitReader(r, min(size, maxHeaderSize)))
	if err != nil || int64(len(all)) != size {
		return h, errDamagedHeader
	}
	return rpmHeader{all[:indexSize], all[indexSize:]}, nil
}

// find returns the data from a tag's value on, and how many items the value has.
func (h rpmHeader) find(tag uint32) (data []byte, count uint32) {
	for entry := range slices.Chunk(h.index, 16) {
		if offset := binary.BigEndian.Uint32(entry[8:]); binary.BigEndian.Uint32(entry) == tag && int64(offset) <= int64(len(h.data)) {
			return h.data[offset:], binary.BigEndian.Uint32(entry[12:])
		}
	}
	return nil, 0
}

func (h rpmHeader) texts(tag uint32) (texts []string) {
	for data, count := h.find(tag); count > 0 && len(data) > 0; count-- {
		var text []byte
		text, data, _ = bytes.Cut(data, []byte{0})
		texts = append(texts, string(text))
	}
	return texts
}

func (h rpmHeader) numbers(tag uint32) (numbers []uint32) {
	for data, count := h.find(tag); count > 0 && len(data) >= 4; data, count = data[4:], count-1 {
		numbers = append(numbers, binary.BigEndian.Uint32(data))
	}
	return numbers
}

// readRPM takes the digests from the header where it has the right kind, and else unpacks the payload.
func (b *builder) readRPM(ctx context.Context, r io.Reader) error {
	// A failure to skip shows in the header that follows.
	_, _ = io.CopyN(io.Discard, r, rpmLeadSize)
	signatures, err := readRPMHeader(r)
	if err != nil {
		return err
	}
	_, _ = io.CopyN(io.Discard, r, int64(-len(signatures.data)&7))
	h, err := readRPMHeader(r)
	if err != nil {
		return err
	}
	if algorithm := h.numbers(tagDigestAlgorithm); len(algorithm) != 1 || !slices.Equal(b.algorithms, []string{rpmAlgorithms[algorithm[0]]}) {
		return unpacked(r, func(payload io.Reader) error { return b.readPayload(ctx, payload) })
	}
	digests, names, dirs, dirOf := h.texts(tagFileDigests), h.texts(tagBaseNames), h.texts(tagDirNames), h.numbers(tagDirIndexes)
	if len(names) != len(digests) || len(dirOf) != len(digests) {
		return errDamagedHeader
	}
	digits := 2 * hashes[b.algorithms[0]]().Size()
	for i, digest := range digests {
		// Only regular files have one.
		if digest == "" {
			continue
		}
		if int64(dirOf[i]) >= int64(len(dirs)) || len(digest) != digits || strings.Trim(digest, "0123456789abcdef") != "" {
			return errDamagedHeader
		}
		b.addInstalled(dirs[dirOf[i]]+names[i], []string{digest})
		b.progress.Files.Add(1)
	}
	return nil
}

func (b *builder) readPayload(ctx context.Context, payload io.Reader) (err error) {
	// The library panics on a name of no length.
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("the rpm's payload is damaged: %v", cause)
		}
	}()
	// Of several hard links, only the last has the content.
	links := make(map[int][]string)
	for archive := cpio.NewReader(&unendingReader{payload}); ; {
		header, err := archive.Next()
		switch {
		case errors.Is(err, io.EOF):
			return nil
		case errors.Is(err, cpio.ErrStrippedHeader):
			return errors.New("this rpm can be listed only by the algorithm of its own digests")
		case err != nil:
			return fmt.Errorf("the rpm's payload is damaged: %w", err)
		}
		if header.Mode()&0o170000 != cpio.S_ISREG {
			continue
		}
		names := append(links[header.Ino()], header.Filename())
		if len(names) < header.Nlink() && header.Filesize() == 0 {
			links[header.Ino()] = names
			continue
		}
		delete(links, header.Ino())
		digests, err := b.sum(ctx, archive)
		if err != nil {
			return fmt.Errorf("cannot read %q: %w", header.Filename(), err)
		}
		for _, name := range names {
			b.addInstalled(name, digests)
		}
	}
}

// unendingReader keeps a payload that stops before its trailer from passing for a whole one.
type unendingReader struct{ io.Reader }

func (r *unendingReader) Read(p []byte) (int, error) {
	n, err := r.Reader.Read(p)
	if err == io.EOF {
		if err = nil; n == 0 {
			err = io.ErrUnexpectedEOF
		}
	}
	return n, err
}
