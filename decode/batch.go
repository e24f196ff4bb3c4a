// Package decode turns a Linux IMA measurement list into records, and device-mapper records into
// events. It does no I/O. Results borrow from the input and from the value they were decoded
// into, so a value that is reused allocates nothing once it has grown.
//
// Decoding proves nothing: a record whose digest is wrong still decodes, so that a verifier can
// name it.
package decode

import "fmt"

const (
	// MaxRecordSize is the most template data one record may hold.
	MaxRecordSize = 1 << 20
	// MaxPCR is the highest PCR index that the kernel's policy accepts.
	MaxPCR = 63
)

// Record is one entry of the measurement list. The PCR covers Data and nothing else.
type Record struct {
	PCR       uint32
	Violation bool   // Digest is all zeros
	Digest    []byte // the template digest as logged: 20, 32, 48 or 64 bytes
	Template  []byte // the template's name as logged, which nothing protects
	Data      []byte // exactly the bytes the kernel hashed
	End       int    // the offset in the source just past this record
}

// Batch holds consecutive records. The zero value is ready for use. Records borrow from the
// source and from the Batch, until its next call.
type Batch struct {
	Records []Record

	rebuilt []byte // digests and template data that the source does not hold as they were hashed
	folded  []byte // one ASCII record with CRLF turned into LF
	// littleLead counts the ASCII records shown to be little-endian, less those shown not to be.
	littleLead int
	// touched keeps the compiler from dropping reads that only fill the cache.
	touched byte
}

// Error says where a log stops making sense.
type Error struct {
	Record int // counted from 1
	Offset int // where that record starts
	Line   int // counted from 1; 0 in a binary log
	Reason string
}

func (e *Error) Error() string {
	if e.Line > 0 {
		return fmt.Sprintf("record %d (line %d, offset %d): %s", e.Record, e.Line, e.Offset, e.Reason)
	}
	return fmt.Sprintf("record %d (offset %d): %s", e.Record, e.Offset, e.Reason)
}

// Unmarshal decodes whole records, binary or ASCII. The source may start at any record of a log.
// An error is an *Error, and Records then holds the records before it.
func (b *Batch) Unmarshal(src []byte) error {
	_, err := b.unmarshal(src, true)
	return err
}

// UnmarshalPrefix decodes the records that are whole whatever follows src, and returns how many
// bytes they take. Pass the rest again with more data, or to Unmarshal when the log has ended.
// With an error, n and Records cover the records before it.
func (b *Batch) UnmarshalPrefix(src []byte) (n int, err error) {
	return b.unmarshal(src, false)
}

func (b *Batch) unmarshal(src []byte, final bool) (int, error) {
	b.Records, b.rebuilt, b.littleLead = b.Records[:0], b.rebuilt[:0], 0
	switch {
	case isBinary(src):
		return b.unmarshalBinary(src, final)
	case len(src) < 3 && !final: // PCR 10 in binary starts like a blank line
		return 0, nil
	default:
		return b.unmarshalASCII(src, final)
	}
}

// isBinary reports whether src, which starts at a record, is in the binary form. Three bytes decide.
func isBinary(src []byte) bool {
	// In either byte order, the middle of a 32-bit PCR index is zero.
	return len(src) >= 2 && src[1] == 0 && (len(src) == 2 || src[2] == 0)
}

// next adds a record for the caller to fill in whole.
func (b *Batch) next() *Record {
	n := len(b.Records)
	if n < cap(b.Records) {
		b.Records = b.Records[:n+1]
	} else {
		b.Records = append(b.Records, Record{})
	}
	return &b.Records[n]
}

func allZero(b []byte) bool {
	for _, c := range b {
		if c != 0 {
			return false
		}
	}
	return true
}

func hasPrefix(b []byte, prefix string) bool {
	return len(b) >= len(prefix) && string(b[:len(prefix)]) == prefix
}

// excerpt quotes the start of untrusted text for an error message.
func excerpt(text []byte) string {
	const most = 40
	if len(text) > most {
		return fmt.Sprintf("%+q...", text[:most])
	}
	return fmt.Sprintf("%+q", text)
}
