// Package column has columns for ch-go that fill without allocating, and are sent without a copy.
//
// ch-go's own String column would do the job, but not within a processor's memory. It keeps 16
// bytes of offsets a row, copies every value again to send it, and never shrinks. In
// BenchmarkString, a flush of 50 MB of checkpoints leaves it and its connection holding 108 MB,
// which each worker would pay for each column, against 0.2 MB here. It is no quicker, and about
// 30 times slower on the empty strings that fill most columns.
package column

import (
	"strings"

	"github.com/ClickHouse/ch-go/proto"
)

// Column is a reusable column of an insert.
type Column interface {
	proto.ColInput
	proto.Resettable
	// Size returns about how many bytes the column takes on the wire.
	Size() int
}

// Block is the columns of one table's next insert.
type Block struct {
	Table   string
	Input   proto.Input
	columns []Column
}

// Add appends a column, which the caller goes on filling through its own pointer.
func (b *Block) Add(name string, c Column) {
	b.Input = append(b.Input, proto.InputColumn{Name: name, Data: c})
	b.columns = append(b.columns, c)
}

// Rows returns how many rows the block holds.
func (b *Block) Rows() int { return b.Input[0].Data.Rows() }

// Size returns about how many bytes the block takes on the wire.
func (b *Block) Size() int { return size(b.columns) }

func size(columns []Column) int {
	total := 0
	for _, c := range columns {
		total += c.Size()
	}
	return total
}

// Array is an Array column: append a row's items to Items, then call EndRow.
type Array struct {
	Items Column
	ends  UInt64
}

// EndRow closes a row, after which Items holds that many items in all.
func (c *Array) EndRow(items int) { c.ends.Append(uint64(items)) }

// Type implements proto.ColInput.
func (c *Array) Type() proto.ColumnType { return c.Items.Type().Array() }

// Rows implements proto.ColInput.
func (c *Array) Rows() int { return c.ends.Rows() }

// Size implements Column.
func (c *Array) Size() int { return c.ends.Size() + c.Items.Size() }

// Reset empties the column.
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
type Tuple struct {
	Fields  proto.Input
	columns []Column
}

// Add appends a field, which the caller goes on filling through its own pointer.
func (c *Tuple) Add(name string, field Column) {
	c.Fields = append(c.Fields, proto.InputColumn{Name: name, Data: field})
	c.columns = append(c.columns, field)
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

// Size implements Column.
func (c *Tuple) Size() int { return size(c.columns) }

// Reset empties the column.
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
