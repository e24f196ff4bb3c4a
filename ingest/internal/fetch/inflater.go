package fetch

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/klauspost/compress/s2"
	"github.com/pierrec/lz4/v4"

	"github.com/imaflow/imaflow/ingest/internal/compression"
)

// Kafka's codecs.
const (
	uncompressed = iota
	gzipCodec
	snappyCodec
	lz4Codec
	zstdCodec
)

const (
	// A batch of under smallBatch bytes may grow to smallLimit, and any other to largeLimit.
	smallBatch = 32 << 10
	smallLimit = 8 << 20
	largeLimit = 64 << 20

	// The Java client frames its Snappy blocks after this magic and two version numbers.
	javaSnappyMagic  = "\x82SNAPPY\x00"
	javaSnappyHeader = 16
)

// Inflater undoes Kafka's own compression of batches, and owns the result until Reset.
// Its zero value is ready for use by one goroutine.
type Inflater struct {
	small, large compression.Decoder
	lz4          *lz4.Reader
	scratch      []byte
	kept         []byte
}

// Len returns how many bytes have been decompressed since Reset.
func (f *Inflater) Len() int { return len(f.kept) }

// Reset ends the life of the records read so far.
func (f *Inflater) Reset() {
	if cap(f.kept) > 2*smallLimit {
		f.kept, f.scratch = nil, nil
	}
	f.kept = f.kept[:0]
}

func (f *Inflater) inflate(codec uint16, src []byte) (data []byte, err error) {
	decoder, limit := &f.large, largeLimit
	if len(src) < smallBatch {
		decoder, limit = &f.small, smallLimit
	}
	switch codec {
	case uncompressed:
		return src, nil
	case gzipCodec, zstdCodec:
		data, err = decoder.Decompress(f.scratch, src, limit)
		if len(data) > 0 && &data[0] == &src[0] {
			err = errors.New("it is not compressed as it says")
		}
	case snappyCodec:
		data, err = unsnappy(f.scratch[:0], src, limit)
	case lz4Codec:
		data, err = f.unlz4(src, limit)
	default:
		err = fmt.Errorf("codec %d is unknown", codec)
	}
	if err != nil {
		return nil, err
	}
	start := len(f.kept)
	f.scratch, f.kept = data, append(f.kept, data...)
	return f.kept[start:], nil
}

func tooLarge(limit int) error {
	return fmt.Errorf("it is %w of %d bytes", compression.ErrTooLarge, limit)
}

func (f *Inflater) unlz4(src []byte, limit int) ([]byte, error) {
	if f.lz4 == nil {
		f.lz4 = lz4.NewReader(nil)
	}
	f.lz4.Reset(bytes.NewReader(src))
	out := bytes.NewBuffer(f.scratch[:0])
	if _, err := out.ReadFrom(io.LimitReader(f.lz4, int64(limit)+1)); err != nil {
		return nil, err
	}
	if out.Len() > limit {
		return nil, tooLarge(limit)
	}
	return out.Bytes(), nil
}

func unsnappy(dst, src []byte, limit int) (_ []byte, err error) {
	if len(src) < javaSnappyHeader || !bytes.HasPrefix(src, []byte(javaSnappyMagic)) {
		return appendSnappyBlock(dst, src, limit)
	}
	for src = src[javaSnappyHeader:]; len(src) > 0 && err == nil; {
		if len(src) < 4 || int64(binary.BigEndian.Uint32(src)) > int64(len(src)-4) {
			return nil, io.ErrUnexpectedEOF
		}
		end := 4 + int(binary.BigEndian.Uint32(src))
		dst, err = appendSnappyBlock(dst, src[4:end], limit)
		src = src[end:]
	}
	return dst, err
}

func appendSnappyBlock(dst, block []byte, limit int) ([]byte, error) {
	size, err := s2.DecodedLen(block)
	if err != nil {
		return nil, err
	}
	if size > limit-len(dst) {
		return nil, tooLarge(limit)
	}
	start := len(dst)
	dst = append(dst, make([]byte, size)...)
	_, err = s2.Decode(dst[start:], block)
	return dst, err
}
