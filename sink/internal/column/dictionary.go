package column

import (
	"bytes"
	"hash/maphash"

	"github.com/ClickHouse/ch-go/proto"
)

// The header of a LowCardinality column in the native format.
const (
	dictionaryVersion = 1
	uint32Keys        = 2
	hasEntries        = 1 << 9
	replacesEntries   = 1 << 10
)

// lowCardinality is a LowCardinality(String) column. ClickHouse accepts an entry that is listed
// twice, so its users remember only recent values, and their cost does not grow with the number.
type lowCardinality struct {
	entries String
	keys    UInt32
}

// entry is a value in a lowCardinality. One with a nil value matches nothing.
type entry struct {
	value []byte
	key   uint32
}

func newEntry[Text string | []byte](c *lowCardinality, value Text) entry {
	key := uint32(c.entries.Rows())
	return entry{add(&c.entries, value), key}
}

// Type implements proto.ColInput.
func (*lowCardinality) Type() proto.ColumnType { return "LowCardinality(String)" }

// Rows implements proto.ColInput.
func (c *lowCardinality) Rows() int { return c.keys.Rows() }

// Size implements Column.
func (c *lowCardinality) Size() int { return c.entries.Size() + c.keys.Size() }

func (c *lowCardinality) reset() {
	c.entries.Reset()
	c.keys.Reset()
}

// EncodeState implements proto.StateEncoder.
func (*lowCardinality) EncodeState(b *proto.Buffer) { b.PutInt64(dictionaryVersion) }

// EncodeColumn implements proto.ColInput.
func (c *lowCardinality) EncodeColumn(b *proto.Buffer) {
	if c.Rows() > 0 {
		c.encodeHeader(b)
		c.entries.EncodeColumn(b)
		c.encodeRows(b)
		c.keys.EncodeColumn(b)
	}
}

// WriteColumn implements proto.ColInput.
func (c *lowCardinality) WriteColumn(w *proto.Writer) {
	if c.Rows() > 0 {
		w.ChainBuffer(c.encodeHeader)
		c.entries.WriteColumn(w)
		w.ChainBuffer(c.encodeRows)
		c.keys.WriteColumn(w)
	}
}

func (c *lowCardinality) encodeHeader(b *proto.Buffer) {
	b.PutInt64(uint32Keys | hasEntries | replacesEntries)
	b.PutInt64(int64(c.entries.Rows()))
}

func (c *lowCardinality) encodeRows(b *proto.Buffer) { b.PutInt64(int64(c.Rows())) }

// Runs is a LowCardinality(String) column for values that tend to repeat the one before.
type Runs struct {
	lowCardinality
	last entry
}

// Append adds a copy of value.
func (c *Runs) Append(value []byte) {
	if c.last.value == nil || !bytes.Equal(c.last.value, value) {
		c.last = newEntry(&c.lowCardinality, value)
	}
	c.keys.Append(c.last.key)
}

// AppendString adds a copy of value.
func (c *Runs) AppendString(value string) {
	if c.last.value == nil || string(c.last.value) != value {
		c.last = newEntry(&c.lowCardinality, value)
	}
	c.keys.Append(c.last.key)
}

// Reset empties the column.
func (c *Runs) Reset() {
	c.reset()
	c.last = entry{}
}

var seed = maphash.MakeSeed()

// Dictionary is a LowCardinality(String) column for a few values that come in any order.
type Dictionary struct {
	lowCardinality
	recent [256]entry
}

// Append adds a copy of value.
func (c *Dictionary) Append(value []byte) { lookUp(c, maphash.Bytes(seed, value), value) }

// AppendString adds a copy of value.
func (c *Dictionary) AppendString(value string) { lookUp(c, maphash.String(seed, value), value) }

func lookUp[Text string | []byte](c *Dictionary, hash uint64, value Text) {
	slot := &c.recent[uint8(hash)]
	if slot.value == nil || string(slot.value) != string(value) {
		*slot = newEntry(&c.lowCardinality, value)
	}
	c.keys.Append(slot.key)
}

// Reset empties the column.
func (c *Dictionary) Reset() {
	c.reset()
	clear(c.recent[:])
}
