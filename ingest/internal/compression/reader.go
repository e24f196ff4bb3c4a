package compression

import (
	"bufio"
	"errors"
	"io"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/s2"
	"github.com/klauspost/compress/zstd"
)

// maxStreamWindow is what the zstd command decompresses without being asked twice.
const maxStreamWindow = 128 << 20

// NewReader returns the content of r, compressed or not, in memory that does not grow with its
// length. It starts no goroutine, so there is nothing to close.
func NewReader(r io.Reader) (io.Reader, error) {
	source := bufio.NewReader(r)
	head, err := source.Peek(longestMagic)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	s := &stream{codec: detect(head)}
	switch s.codec {
	case plain:
		return source, nil
	case zstdCodec:
		s.content, err = zstd.NewReader(source, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(maxStreamWindow))
	case gzipCodec:
		s.content, err = gzip.NewReader(source)
	case s2Codec:
		s.content, err = s2.NewReader(source), nil
	default:
		return nil, s.codec.unsupported()
	}
	if err != nil {
		return nil, s.codec.explain(err, maxStreamWindow)
	}
	return s, nil
}

type stream struct {
	codec   codec
	content io.Reader
}

func (s *stream) Read(p []byte) (int, error) {
	n, err := s.content.Read(p)
	if err == nil || errors.Is(err, io.EOF) {
		return n, err
	}
	if errors.Is(err, zstd.ErrDecoderSizeExceeded) { // a frame whose window is its whole content
		err = zstd.ErrWindowSizeExceeded
	}
	return n, s.codec.explain(err, maxStreamWindow)
}
