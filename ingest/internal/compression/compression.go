// Package compression undoes zstd, gzip and S2 or Snappy streams, which it recognises by their
// first bytes. No IMA log starts like any of them.
package compression

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/s2"
	"github.com/klauspost/compress/zstd"
)

// ErrTooLarge is wrapped by the errors for input that needs more memory than is allowed.
var ErrTooLarge = errors.New("over the size limit")

type codec string

const (
	plain     codec = ""
	zstdCodec codec = "zstd"
	gzipCodec codec = "gzip"
	s2Codec   codec = "S2/Snappy"

	longestMagic = 6
	// usualWindow is the largest window of zstd's levels 1 to 19. It is allowed under any limit.
	usualWindow = 8 << 20
)

var magics = [...]struct {
	prefix string
	codec  codec
}{
	{"\x28\xb5\x2f\xfd", zstdCodec},
	{"\x50\x2a\x4d\x18", zstdCodec}, // the skippable frame that pzstd starts with
	{"\x1f\x8b", gzipCodec},
	{"\xff\x06\x00\x00", s2Codec},
	{"\xfd7zXZ\x00", "xz"},
	{"BZh", "bzip2"},
	{"\x04\x22\x4d\x18", "lz4"},
	{"PK\x03\x04", "zip"},
	{"7z\xbc\xaf\x27\x1c", "7-Zip"},
	{"\x82SNAPP", "snappy-java"},
}

func detect(src []byte) codec {
	for i := range magics {
		if m := &magics[i]; len(src) >= len(m.prefix) && src[0] == m.prefix[0] && string(src[:len(m.prefix)]) == m.prefix {
			return m.codec
		}
	}
	return plain
}

// IsCompressed reports whether data starts as a compressed stream does.
func IsCompressed(data []byte) bool { return detect(data) != plain }

func (c codec) unsupported() error {
	return fmt.Errorf("%s compression is not supported: unpack it first, or use zstd, gzip or S2/Snappy", c)
}

// explain words a codec's error. The window is the largest that zstd was allowed.
func (c codec) explain(err error, window int) error {
	switch {
	case errors.Is(err, zstd.ErrWindowSizeExceeded):
		return fmt.Errorf("the zstd window is %w of %d bytes: compress without --long or --ultra", ErrTooLarge, window)
	case errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, io.EOF):
		return fmt.Errorf("the %s data is truncated", c)
	}
	return fmt.Errorf("reading %s data: %w", c, err)
}

// Decoder decompresses whole messages. The zero value is ready for use by one goroutine at a
// time, and starts none of its own.
type Decoder struct {
	zstd      *zstd.Decoder
	zstdLimit int
	gzip      gzip.Reader
	s2        *s2.Reader
	source    bytes.Reader
}

// Decompress returns the content of src, of at most limit bytes. It overwrites dst, or a larger
// slice if need be. Input that is not compressed is returned itself.
func (d *Decoder) Decompress(dst, src []byte, limit int) (out []byte, err error) {
	c := detect(src)
	switch c {
	case plain:
		out = src
	case zstdCodec:
		out, err = d.unzstd(dst[:0], src, max(limit, usualWindow))
	case gzipCodec:
		d.source.Reset(src)
		if err = d.gzip.Reset(&d.source); err == nil {
			out, err = readPast(dst[:0], &d.gzip, limit)
		}
	case s2Codec:
		if d.s2 == nil {
			d.s2 = s2.NewReader(nil, s2.ReaderAllocBlock(64<<10))
		}
		d.source.Reset(src)
		d.s2.Reset(&d.source)
		out, err = readPast(dst[:0], d.s2, limit)
	default:
		return nil, c.unsupported()
	}
	d.source.Reset(nil)
	switch {
	case len(out) > limit || errors.Is(err, zstd.ErrDecoderSizeExceeded):
		return nil, fmt.Errorf("the decompressed data is %w of %d bytes", ErrTooLarge, limit)
	case err != nil:
		return nil, c.explain(err, d.zstdLimit)
	}
	return out, nil
}

func (d *Decoder) unzstd(dst, src []byte, limit int) (_ []byte, err error) {
	switch {
	case d.zstd == nil:
		d.zstd, err = zstd.NewReader(nil, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxMemory(uint64(limit)))
	case d.zstdLimit != limit:
		err = d.zstd.ResetWithOptions(nil, zstd.WithDecoderMaxMemory(uint64(limit)))
	}
	if err != nil {
		return nil, err
	}
	d.zstdLimit = limit
	return d.zstd.DecodeAll(src, dst)
}

// readPast appends what r holds, and stops one byte past limit.
func readPast(dst []byte, r io.Reader, limit int) ([]byte, error) {
	for len(dst) <= limit {
		if len(dst) == cap(dst) {
			dst = slices.Grow(dst, min(max(len(dst), 16<<10), limit-len(dst))+1)
		}
		n, err := r.Read(dst[len(dst) : min(cap(dst)-1, limit)+1])
		if dst = dst[:len(dst)+n]; errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return dst, err
		}
	}
	return dst, nil
}
