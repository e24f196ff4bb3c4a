package column

import (
	"encoding/binary"

	"github.com/ClickHouse/ch-go/proto"
)

// String is a String column kept in its wire form, so that sending it takes no second pass.
type String struct {
	wire []byte
	rows int
}

// Append adds a copy of value.
func (c *String) Append(value []byte) {
	c.wire = append(binary.AppendUvarint(c.wire, uint64(len(value))), value...)
	c.rows++
}

// AppendString adds a copy of value.
func (c *String) AppendString(value string) {
	c.wire = append(binary.AppendUvarint(c.wire, uint64(len(value))), value...)
	c.rows++
}

// AppendEmpty adds the empty string.
func (c *String) AppendEmpty() {
	c.wire = append(c.wire, 0)
	c.rows++
}

// Type implements proto.ColInput.
func (*String) Type() proto.ColumnType { return proto.ColumnTypeString }

// Rows implements proto.ColInput.
func (c *String) Rows() int { return c.rows }

// Reset empties the column and keeps its memory.
func (c *String) Reset() { c.wire, c.rows = c.wire[:0], 0 }

// EncodeColumn implements proto.ColInput.
func (c *String) EncodeColumn(b *proto.Buffer) { b.PutRaw(c.wire) }

// WriteColumn implements proto.ColInput.
func (c *String) WriteColumn(w *proto.Writer) { w.ChainWrite(c.wire) }
