// Package column adds to ch-go the column types that fill without allocating.
package column

import (
	"fmt"
	"strings"
	"time"

	"github.com/ClickHouse/ch-go/proto"
)

// Column is a reusable column of an insert.
type Column interface {
	proto.ColInput
	proto.Resettable
}

// Block is the columns of one table's next insert.
type Block struct {
	Table string
	Input proto.Input
}

// Add appends a column, which the caller goes on filling through its own pointer.
func (b *Block) Add(name string, c Column) {
	b.Input = append(b.Input, proto.InputColumn{Name: name, Data: c})
}

// Rows returns how many rows the block holds.
func (b *Block) Rows() int { return b.Input[0].Data.Rows() }

// Size returns about how many bytes the block takes on the wire.
func (b *Block) Size() int {
	total := 0
	for _, c := range b.Input {
		total += size(c.Data)
	}
	return total
}

func size(c proto.ColInput) int {
	switch c := c.(type) {
	case *proto.ColBool, *proto.ColUInt8:
		return c.Rows()
	case *proto.ColUInt32, *proto.ColInt32:
		return 4 * c.Rows()
	case *proto.ColUInt64, *proto.ColInt64, *Time:
		return 8 * c.Rows()
	case *String:
		return len(c.wire)
	case *Dictionary:
		return len(c.entries.wire) + c.keyWidth()*c.Rows()
	case *Array:
		return 8*c.Rows() + size(c.Items)
	case *Tuple:
		total := 0
		for _, field := range c.Fields {
			total += size(field.Data)
		}
		return total
	default:
		panic(fmt.Sprintf("column: no size for %T", c))
	}
}

// Time is a DateTime64(3, 'UTC') column.
type Time struct{ proto.ColInt64 }

// Type implements proto.ColInput.
func (*Time) Type() proto.ColumnType { return "DateTime64(3, 'UTC')" }

// Append adds t.
func (c *Time) Append(t time.Time) { c.ColInt64 = append(c.ColInt64, Millis(t)) }

// Millis returns t as it is stored. Producers choose their timestamps, so one that ClickHouse or
// a client could not show becomes the nearest that they can.
func Millis(t time.Time) int64 {
	const year2262 = 9_214_646_400_000
	return min(max(t.UnixMilli(), 0), year2262)
}

// Array is an Array column: append a row's items to Items, then call EndRow.
type Array struct {
	Items Column
	ends  proto.ColUInt64
}

// EndRow closes a row, after which Items holds that many items in all.
func (c *Array) EndRow(items int) { c.ends = append(c.ends, uint64(items)) }

// Type implements proto.ColInput.
func (c *Array) Type() proto.ColumnType { return c.Items.Type().Array() }

// Rows implements proto.ColInput.
func (c *Array) Rows() int { return len(c.ends) }

// Reset empties the column and keeps its memory.
func (c *Array) Reset() {
	c.ends.Reset()
	c.Items.Reset()
}

// EncodeState implements proto.StateEncoder.
func (c *Array) EncodeState(b *proto.Buffer) {
	if items, ok := c.Items.(proto.StateEncoder); ok {
		items.EncodeState(b)
	}
}

// EncodeColumn implements proto.ColInput.
func (c *Array) EncodeColumn(b *proto.Buffer) {
	c.ends.EncodeColumn(b)
	c.Items.EncodeColumn(b)
}

// WriteColumn implements proto.ColInput.
func (c *Array) WriteColumn(w *proto.Writer) {
	c.ends.WriteColumn(w)
	c.Items.WriteColumn(w)
}

// Tuple is a column of named fields. An array of tuples sends its offsets once for all of them.
type Tuple struct{ Fields proto.Input }

// Add appends a field, which the caller goes on filling through its own pointer.
func (c *Tuple) Add(name string, field Column) {
	c.Fields = append(c.Fields, proto.InputColumn{Name: name, Data: field})
}

// Type implements proto.ColInput.
func (c *Tuple) Type() proto.ColumnType {
	fields := make([]string, len(c.Fields))
	for i, field := range c.Fields {
		fields[i] = field.Name + " " + string(field.Data.Type())
	}
	return proto.ColumnType("Tuple(" + strings.Join(fields, ", ") + ")")
}

// Rows implements proto.ColInput.
func (c *Tuple) Rows() int { return c.Fields[0].Data.Rows() }

// Reset empties the column and keeps its memory.
func (c *Tuple) Reset() { c.Fields.Reset() }

// EncodeState implements proto.StateEncoder.
func (c *Tuple) EncodeState(b *proto.Buffer) {
	for _, field := range c.Fields {
		if data, ok := field.Data.(proto.StateEncoder); ok {
			data.EncodeState(b)
		}
	}
}

// EncodeColumn implements proto.ColInput.
func (c *Tuple) EncodeColumn(b *proto.Buffer) {
	for _, field := range c.Fields {
		field.Data.EncodeColumn(b)
	}
}

// WriteColumn implements proto.ColInput.
func (c *Tuple) WriteColumn(w *proto.Writer) {
	for _, field := range c.Fields {
		field.Data.WriteColumn(w)
	}
}
