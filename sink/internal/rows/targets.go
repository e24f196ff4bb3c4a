package rows

import (
	"bytes"

	"github.com/imaflow/imaflow/decode"
	"github.com/imaflow/imaflow/sink/internal/column"
)

// targets holds a table's rows as an array of tuples.
//
// A target's shape is its type, version and attribute keys, which nearly every target of that
// type shares. Its values are the attributes' values. In both, a NUL ends each field.
type targets struct {
	index         column.UInt32
	begin, length column.UInt64
	truncated     column.Bool
	shape         column.Dictionary
	values        column.String
	fields        column.Tuple
	array         column.Array

	shapeText, valueText []byte
}

func (c *targets) addTo(b *column.Block) {
	c.fields.Add("number", &c.index)
	c.fields.Add("first", &c.begin)
	c.fields.Add("length", &c.length)
	c.fields.Add("cut", &c.truncated)
	c.fields.Add("shape", &c.shape)
	c.fields.Add("fields", &c.values)
	c.array.Items = &c.fields
	b.Add("lines", &c.array)
}

func (c *targets) append(table []decode.Target) {
	for i := range table {
		t := &table[i]
		c.index.Append(t.Index)
		c.begin.Append(t.Begin)
		c.length.Append(t.Len)
		c.truncated.Append(t.Truncated)
		c.join(t)
		c.shape.Append(c.shapeText)
		c.values.Append(c.valueText)
	}
	c.array.EndRow(c.index.Rows())
}

var nul = []byte{0}

func (c *targets) join(t *decode.Target) {
	shape, values := appendField(appendField(c.shapeText[:0], t.Name), t.Version), c.valueText[:0]
	for i := range t.Attrs {
		shape = appendField(shape, t.Attrs[i].Key)
		values = appendField(values, t.Attrs[i].Value)
	}
	// No kernel writes a NUL here, but one in a forged record must not pass for a separator.
	if bytes.Count(shape, nul)+bytes.Count(values, nul) != 2+2*len(t.Attrs) {
		shape, values = appendEscaped(appendEscaped(shape[:0], t.Name), t.Version), values[:0]
		for _, a := range t.Attrs {
			shape = appendEscaped(shape, a.Key)
			values = appendEscaped(values, a.Value)
		}
	}
	c.shapeText, c.valueText = shape, values
}

func appendField(dst, field []byte) []byte { return append(append(dst, field...), 0) }

func appendEscaped(dst, field []byte) []byte {
	for {
		before, after, found := bytes.Cut(field, nul)
		if !found {
			return appendField(dst, field)
		}
		dst, field = append(append(dst, before...), `\x00`...), after
	}
}
