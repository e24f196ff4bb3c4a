package fetch

import (
	"bytes"
	"encoding/binary"
	"fmt"

	"github.com/segmentio/kafka-go"
)

const (
	maxHeaders = 1024
	// A HeaderReader remembers this many names, of up to this length.
	maxNames, maxNameLength = 256, 64
)

// Record is one Kafka message.
type Record struct {
	// Time is in Unix milliseconds.
	Offset, Time int64
	Key, Value   []byte
	// Err says why the message could not be taken apart. Value then holds it as Kafka stores it.
	Err error

	headers []byte
}

// Size returns how many bytes the record refers to.
func (r *Record) Size() int { return len(r.Key) + len(r.Value) + len(r.headers) }

// Clone returns a copy that borrows nothing.
func (r *Record) Clone() Record {
	clone := *r
	clone.Key, clone.Value, clone.headers = bytes.Clone(r.Key), bytes.Clone(r.Value), bytes.Clone(r.headers)
	return clone
}

// parseRecord returns a record whose offset and time are still relative to its batch.
func parseRecord(data []byte) (Record, bool) {
	if len(data) == 0 {
		return Record{}, false
	}
	in := cursor{rest: data[1:]} // The first byte holds attributes, of which there are none.
	record := Record{Time: in.varint(), Offset: in.varint(), Key: in.bytes(), Value: in.bytes()}
	count := in.varint()
	if count > maxHeaders {
		record.Value, record.Err = data, fmt.Errorf("the message has %d headers, too many to read", count)
		return record, !in.failed
	}
	record.headers = in.rest
	for range 2 * max(count, 0) {
		in.bytes()
	}
	return record, !in.failed && len(in.rest) == 0
}

// HeaderReader reads headers without allocating their names again. Its zero value is ready for use.
type HeaderReader struct {
	names   map[string]string
	headers []kafka.Header
}

// Read returns a record's headers. The slice is reused, and the values borrow from the record.
func (h *HeaderReader) Read(r *Record) []kafka.Header {
	h.headers = h.headers[:0]
	for in := (cursor{rest: r.headers}); len(in.rest) > 0; {
		h.headers = append(h.headers, kafka.Header{Key: h.name(in.bytes()), Value: in.bytes()})
	}
	return h.headers
}

func (h *HeaderReader) name(text []byte) string {
	if name, ok := h.names[string(text)]; ok {
		return name
	}
	name := string(text)
	if len(name) <= maxNameLength {
		if h.names == nil || len(h.names) == maxNames {
			h.names = make(map[string]string)
		}
		h.names[name] = name
	}
	return name
}

// cursor reads Kafka's variable-length fields, and remembers a failure.
type cursor struct {
	rest   []byte
	failed bool
}

func (c *cursor) varint() int64 {
	value, n := binary.Varint(c.rest)
	if n <= 0 {
		*c = cursor{failed: true}
		return 0
	}
	c.rest = c.rest[n:]
	return value
}

func (c *cursor) bytes() []byte {
	n := c.varint()
	if n > int64(len(c.rest)) {
		*c = cursor{failed: true}
	}
	if n < 0 || c.failed {
		return nil
	}
	field := c.rest[:n:n]
	c.rest = c.rest[n:]
	return field
}
