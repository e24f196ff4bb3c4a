package column

import (
	"encoding/binary"
	"math"
	"math/bits"
	"time"

	"github.com/ClickHouse/ch-go/proto"
)

// number is an integer column. Most of a row repeats the row before, so a value is only counted
// until another follows it: writing to dozens of columns a row would miss the CPU's cache.
type number[T uint8 | uint32 | uint64] struct {
	last    T
	repeats int
	wire    wire
}

// Append adds a row.
func (c *number[T]) Append(value T) {
	if value != c.last {
		c.settle(value)
	}
	c.repeats++
}

// width is a value's size in bytes.
func (*number[T]) width() int { return bits.Len64(uint64(^T(0))) / 8 }

// settle writes out the repeats, and starts to count next. A chunk holds whole values.
func (c *number[T]) settle(next T) {
	const shortRun = 32
	word, left := uint64(c.last)*(math.MaxUint64/uint64(^T(0))), c.repeats*c.width() // word repeats the value.
	c.last, c.repeats = next, 0
	// Writing past a short run's end is quicker than finding that end.
	if tail := c.wire.tail; left <= shortRun && cap(tail)-len(tail) >= shortRun {
		out := tail[len(tail) : len(tail)+shortRun]
		binary.LittleEndian.PutUint64(out, word)
		binary.LittleEndian.PutUint64(out[8:], word)
		binary.LittleEndian.PutUint64(out[16:], word)
		binary.LittleEndian.PutUint64(out[24:], word)
		c.wire.tail = c.wire.tail[:len(tail)+left]
		return
	}
	var first [8]byte
	binary.LittleEndian.PutUint64(first[:], word)
	for left > 0 {
		out := c.wire.extendSome(left)
		left -= len(out)
		for done := copy(out, first[:]); done < len(out); done *= 2 {
			copy(out[done:], out[:done])
		}
	}
}

// Rows implements proto.ColInput.
func (c *number[T]) Rows() int { return c.wire.size()/c.width() + c.repeats }

// Size implements Column.
func (c *number[T]) Size() int { return c.wire.size() + c.repeats*c.width() }

// Reset empties the column.
func (c *number[T]) Reset() {
	c.wire.reset()
	c.repeats = 0
}

// EncodeColumn implements proto.ColInput.
func (c *number[T]) EncodeColumn(b *proto.Buffer) {
	c.settle(c.last)
	c.wire.copyTo(b)
}

// WriteColumn implements proto.ColInput.
func (c *number[T]) WriteColumn(w *proto.Writer) {
	c.settle(c.last)
	c.wire.chainTo(w)
}

// Bool is a column of that type.
type Bool struct{ number[uint8] }

// Append adds a row.
func (c *Bool) Append(value bool) {
	if value != (c.last == 1) {
		c.settle(c.last ^ 1)
	}
	c.repeats++
}

// Type implements proto.ColInput.
func (*Bool) Type() proto.ColumnType { return proto.ColumnTypeBool }

// UInt32 is a column of that type.
type UInt32 struct{ number[uint32] }

// Type implements proto.ColInput.
func (*UInt32) Type() proto.ColumnType { return proto.ColumnTypeUInt32 }

// UInt64 is a column of that type.
type UInt64 struct{ number[uint64] }

// Type implements proto.ColInput.
func (*UInt64) Type() proto.ColumnType { return proto.ColumnTypeUInt64 }

// Int32 is a column of that type.
type Int32 struct{ UInt32 }

// Append adds a row.
func (c *Int32) Append(value int32) { c.UInt32.Append(uint32(value)) }

// Type implements proto.ColInput.
func (*Int32) Type() proto.ColumnType { return proto.ColumnTypeInt32 }

// Int64 is a column of that type.
type Int64 struct{ UInt64 }

// Append adds a row.
func (c *Int64) Append(value int64) { c.UInt64.Append(uint64(value)) }

// Type implements proto.ColInput.
func (*Int64) Type() proto.ColumnType { return proto.ColumnTypeInt64 }

// Time is a DateTime64(3, 'UTC') column.
type Time struct{ Int64 }

// Type implements proto.ColInput.
func (*Time) Type() proto.ColumnType { return "DateTime64(3, 'UTC')" }

// Append adds t.
func (c *Time) Append(t time.Time) { c.Int64.Append(Millis(t)) }

// Millis returns t as it is stored. Producers choose their timestamps, so one that ClickHouse or
// a client could not show becomes the nearest that they can.
func Millis(t time.Time) int64 {
	const year2262 = 9_214_646_400_000
	return min(max(t.UnixMilli(), 0), year2262)
}
