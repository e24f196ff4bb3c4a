package column

import (
	"bytes"
	"encoding/binary"
	"hash/maphash"
	"math"

	"github.com/ClickHouse/ch-go/proto"
)

// The header of a LowCardinality column in the native format.
const (
	dictionaryVersion = 1
	hasEntries        = 1 << 9
	replacesEntries   = 1 << 10
)

const recentSlots = 256

var seed = maphash.MakeSeed()

// Dictionary is a LowCardinality(String) column. It remembers only recent values, so its cost
// does not grow with their number: ClickHouse accepts an entry that is listed twice.
type Dictionary struct {
	entries String
	keys    proto.ColUInt32
	last    entry
	recent  [recentSlots]entry
	scratch []byte
}

// entry locates a value in entries.wire. The zero entry matches nothing.
type entry struct {
	start, end int
	key        uint32
}

func (c *Dictionary) value(e entry) []byte { return c.entries.wire[e.start:e.end] }

// Append adds a copy of value.
func (c *Dictionary) Append(value []byte) {
	if c.last.end == 0 || !bytes.Equal(c.value(c.last), value) {
		c.find(value)
	}
	c.keys = append(c.keys, c.last.key)
}

// AppendString adds a copy of value.
func (c *Dictionary) AppendString(value string) {
	if c.last.end == 0 || string(c.value(c.last)) != value {
		c.scratch = append(c.scratch[:0], value...)
		c.find(c.scratch)
	}
	c.keys = append(c.keys, c.last.key)
}

func (c *Dictionary) find(value []byte) {
	slot := &c.recent[maphash.Bytes(seed, value)%recentSlots]
	if slot.end == 0 || !bytes.Equal(c.value(*slot), value) {
		c.entries.Append(value)
		end := len(c.entries.wire)
		*slot = entry{start: end - len(value), end: end, key: uint32(c.entries.rows - 1)}
	}
	c.last = *slot
}

// Type implements proto.ColInput.
func (*Dictionary) Type() proto.ColumnType { return "LowCardinality(String)" }

// Rows implements proto.ColInput.
func (c *Dictionary) Rows() int { return len(c.keys) }

// Reset empties the column and keeps its memory.
func (c *Dictionary) Reset() {
	c.entries.Reset()
	c.keys.Reset()
	c.last = entry{}
	clear(c.recent[:])
}

// EncodeState implements proto.StateEncoder.
func (*Dictionary) EncodeState(b *proto.Buffer) { b.PutInt64(dictionaryVersion) }

// EncodeColumn implements proto.ColInput.
func (c *Dictionary) EncodeColumn(b *proto.Buffer) {
	if len(c.keys) > 0 {
		c.encodeHeader(b)
		c.entries.EncodeColumn(b)
		c.encodeKeys(b)
	}
}

// WriteColumn implements proto.ColInput.
func (c *Dictionary) WriteColumn(w *proto.Writer) {
	if len(c.keys) > 0 {
		w.ChainBuffer(c.encodeHeader)
		c.entries.WriteColumn(w)
		w.ChainBuffer(c.encodeKeys)
	}
}

func (c *Dictionary) keyWidth() int {
	switch {
	case c.entries.rows <= math.MaxUint8:
		return 1
	case c.entries.rows <= math.MaxUint16:
		return 2
	default:
		return 4
	}
}

func (c *Dictionary) encodeHeader(b *proto.Buffer) {
	keyType := int64(c.keyWidth() / 2) // 0, 1 and 2 stand for UInt8, UInt16 and UInt32.
	b.PutInt64(keyType | hasEntries | replacesEntries)
	b.PutInt64(int64(c.entries.rows))
}

func (c *Dictionary) encodeKeys(b *proto.Buffer) {
	b.PutInt64(int64(len(c.keys)))
	out := b.Buf
	switch c.keyWidth() {
	case 1:
		for _, key := range c.keys {
			out = append(out, byte(key))
		}
	case 2:
		for _, key := range c.keys {
			out = binary.LittleEndian.AppendUint16(out, uint16(key))
		}
	default:
		for _, key := range c.keys {
			out = binary.LittleEndian.AppendUint32(out, key)
		}
	}
	b.Buf = out
}
