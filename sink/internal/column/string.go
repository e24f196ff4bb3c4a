package column

import (
	"encoding/binary"

	"github.com/ClickHouse/ch-go/proto"
)

const (
	// shortLength is the most that a one-byte length can say.
	shortLength = 127
	// A value longer than maxUnbroken may be split between chunks.
	maxUnbroken = chunkSize / 8
)

// String is a column of that type.
type String struct {
	// empties counts the empty rows that follow the others, and are not yet written.
	empties int
	others  int
	wire    wire
}

// Append adds a copy of value.
func (c *String) Append(value []byte) {
	if len(value) == 0 {
		c.empties++
	} else {
		c.append(value)
	}
}

// append keeps Append small enough to be inlined.
//
//go:noinline
func (c *String) append(value []byte) { add(c, value) }

// AppendString adds a copy of value.
func (c *String) AppendString(value string) { add(c, value) }

// AppendEmpty adds the empty string.
func (c *String) AppendEmpty() { c.empties++ }

// add returns the stored copy, or nil if that is too long to be kept in one piece.
func add[Text string | []byte](c *String, value Text) []byte {
	if c.empties > 0 {
		c.settle()
	}
	c.others++
	var stored []byte
	if len(value) <= shortLength {
		stored = c.wire.extend(1 + len(value))
		stored[0], stored = byte(len(value)), stored[1:]
	} else {
		var length [binary.MaxVarintLen64]byte
		write(&c.wire, binary.AppendUvarint(length[:0], uint64(len(value))))
		if len(value) > maxUnbroken {
			write(&c.wire, value)
			return nil
		}
		stored = c.wire.extend(len(value))
	}
	copy(stored, value)
	return stored
}

func (c *String) settle() {
	for c.empties > 0 {
		lengths := c.wire.extendSome(c.empties)
		clear(lengths)
		c.empties, c.others = c.empties-len(lengths), c.others+len(lengths)
	}
}

// Type implements proto.ColInput.
func (*String) Type() proto.ColumnType { return proto.ColumnTypeString }

// Rows implements proto.ColInput.
func (c *String) Rows() int { return c.others + c.empties }

// Size implements Column.
func (c *String) Size() int { return c.wire.size() + c.empties }

// Reset empties the column.
func (c *String) Reset() {
	c.wire.reset()
	c.empties, c.others = 0, 0
}

// EncodeColumn implements proto.ColInput.
func (c *String) EncodeColumn(b *proto.Buffer) {
	c.settle()
	c.wire.copyTo(b)
}

// WriteColumn implements proto.ColInput.
func (c *String) WriteColumn(w *proto.Writer) {
	c.settle()
	c.wire.chainTo(w)
}
