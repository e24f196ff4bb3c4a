// Package wire is the encoding of checkpoints: varints and length-prefixed bytes.
package wire

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
)

// Writer appends values to Data.
type Writer struct{ Data []byte }

// Uint appends an unsigned number.
func (w *Writer) Uint(v uint64) {
	// Appending in place, unlike binary.AppendUvarint, stores no pointer unless the buffer grows.
	for ; v >= 0x80; v >>= 7 {
		w.Data = append(w.Data, byte(v)|0x80)
	}
	w.Data = append(w.Data, byte(v))
}

// Int appends a signed number.
func (w *Writer) Int(v int64) { w.Data = binary.AppendVarint(w.Data, v) }

// Count appends a length or an index.
func (w *Writer) Count(n int) { w.Uint(uint64(n)) }

// Flags appends booleans as one number, the first in the lowest bit.
func (w *Writer) Flags(flags ...bool) {
	var bits uint64
	for i, set := range flags {
		if set {
			bits |= 1 << i
		}
	}
	w.Uint(bits)
}

// Uints appends a list of unsigned numbers.
func (w *Writer) Uints(list []uint64) {
	w.Count(len(list))
	for _, v := range list {
		w.Uint(v)
	}
}

// Fixed appends bytes whose length the reader knows.
func (w *Writer) Fixed(b []byte) { w.Data = append(w.Data, b...) }

// Bytes appends bytes after their length.
func (w *Writer) Bytes(b []byte) {
	w.Count(len(b))
	w.Fixed(b)
}

// String appends text after its length.
func (w *Writer) String(s string) {
	w.Count(len(s))
	w.Data = append(w.Data, s...)
}

// Sized appends what write does, as Bytes would.
func (w *Writer) Sized(write func(*Writer)) {
	start := len(w.Data)
	write(w)
	var length [binary.MaxVarintLen64]byte
	w.Data = slices.Insert(w.Data, start, binary.AppendUvarint(length[:0], uint64(len(w.Data)-start))...)
}

// Reader reads what a Writer wrote. After a failure it returns zero values, so callers
// check Err once at the end.
type Reader struct {
	// Version is that of the checkpoint being read.
	Version uint8

	data   []byte
	offset int
	err    error
}

// NewReader returns a Reader that borrows data.
func NewReader(data []byte) *Reader { return &Reader{data: data} }

// Require fails the reader unless ok, and reports whether the reader is still good.
func (r *Reader) Require(ok bool, problem string) bool {
	if !ok && r.err == nil {
		r.err = fmt.Errorf("%s at byte %d", problem, r.offset)
	}
	return r.err == nil
}

// Within has read take all of part, which an earlier call of Bytes returned. It does nothing after a failure.
func (r *Reader) Within(part []byte, read func(*Reader)) {
	if r.err != nil {
		return
	}
	data, offset := r.data, r.offset
	r.data, r.offset = part, 0
	read(r)
	r.data, r.offset, r.err = data, offset, r.Finish()
}

// Good reports whether nothing has failed.
func (r *Reader) Good() bool { return r.err == nil }

// Finish returns the first failure, or an error if bytes are left over.
func (r *Reader) Finish() error {
	if r.err == nil && r.offset != len(r.data) {
		return errors.New("bytes follow the end")
	}
	return r.err
}

// Uint reads an unsigned number.
func (r *Reader) Uint() uint64 {
	v, n := binary.Uvarint(r.data[r.offset:])
	if !r.Require(n > 0, "a number is cut short") {
		return 0
	}
	r.offset += n
	return v
}

// Int reads a signed number.
func (r *Reader) Int() int64 {
	v := r.Uint()
	return int64(v>>1) ^ -int64(v&1)
}

// Count reads a length or an index of at most limit.
func (r *Reader) Count(limit int) int {
	n := r.Uint()
	if !r.Require(limit >= 0 && n <= uint64(limit), "a count is out of range") {
		return 0
	}
	return int(n)
}

// Items reads the length of a list whose items take at least a byte each.
func (r *Reader) Items() int { return r.Count(len(r.data) - r.offset) }

// Flags reads booleans.
func (r *Reader) Flags(flags ...*bool) {
	bits := r.Uint()
	for i, flag := range flags {
		*flag = bits&(1<<i) != 0
	}
}

// Uints reads a list of unsigned numbers.
func (r *Reader) Uints() (list []uint64) {
	for left := r.Items(); left > 0; left-- {
		list = append(list, r.Uint())
	}
	return list
}

// Fixed returns the next n bytes, borrowed.
func (r *Reader) Fixed(n int) []byte {
	if !r.Require(n <= len(r.data)-r.offset, "a value is cut short") {
		return nil
	}
	r.offset += n
	return r.data[r.offset-n : r.offset : r.offset]
}

// Bytes reads length-prefixed bytes, borrowed.
func (r *Reader) Bytes() []byte { return r.Fixed(r.Items()) }

// Text reads a string.
func (r *Reader) Text() string { return string(r.Bytes()) }

// Reference reads a position in items that counts from 1, and returns that item, or nil for zero.
func Reference[T any](r *Reader, items []*T) *T {
	if ref := r.Count(len(items)); ref > 0 {
		return items[ref-1]
	}
	return nil
}
