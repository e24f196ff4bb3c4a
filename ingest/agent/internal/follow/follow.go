// Package follow reads a growing IMA log, each byte once.
package follow

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strconv"

	"github.com/imaflow/imaflow/decode"
)

const readSize = 32 << 10

// Mark is a place in a log. The zero value is its start.
type Mark struct {
	Records uint64 `json:"records"`
	// Last is the hex SHA-256 of the last of those records' template data.
	Last string `json:"last,omitempty"`
}

// Log is an open log. In securityfs it has no size and cannot be polled, and every read walks the
// kernel's list from its head, so the kernel's count of records says when to read.
type Log struct {
	path    string
	file    *os.File
	counter *os.File // nil if there is none beside the log
	offset  int64

	// buffer[:whole] holds the records after done, up to read. The rest is not parsed yet.
	buffer     []byte
	whole      int
	done, read Mark
	batch      decode.Batch

	pcrs          uint64
	bootAggregate []byte
	lastEvent     uint64
}

// Open opens a log after the mark, or at its start if it does not hold the mark's record.
func Open(path string, mark Mark) (*Log, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, fmt.Errorf("cannot open the IMA log: %w", err)
	}
	l := &Log{path: path, file: file}
	l.counter, _ = os.Open(filepath.Join(filepath.Dir(path), "runtime_measurements_count"))
	for more := true; more && err == nil && l.done.Records < mark.Records; l.Advance() {
		more, err = l.fill(readSize, mark.Records)
	}
	if err == nil && l.done == mark {
		return l, nil
	}
	l.Close()
	if mark == (Mark{}) {
		return nil, err
	}
	return Open(path, Mark{})
}

// Close closes the log.
func (l *Log) Close() {
	_ = l.file.Close()
	if l.counter != nil {
		_ = l.counter.Close()
	}
}

// Done returns the place before the pending records.
func (l *Log) Done() Mark { return l.done }

// Records returns how many records have been read.
func (l *Log) Records() uint64 { return l.read.Records }

// Pending returns the whole records read since the last Advance. They are valid until the next call.
func (l *Log) Pending() []byte { return l.buffer[:l.whole] }

// PCRs has a bit for each PCR that the records read so far name.
func (l *Log) PCRs() uint64 { return l.pcrs }

// BootAggregate returns the digest in the first record, or nil if that is no boot_aggregate.
func (l *Log) BootAggregate() []byte { return l.bootAggregate }

// LastEvent returns the number of the last device-mapper record read, or zero.
func (l *Log) LastEvent() uint64 { return l.lastEvent }

// Advance drops the pending records.
func (l *Log) Advance() {
	l.buffer = l.buffer[:copy(l.buffer, l.buffer[l.whole:])]
	l.whole, l.done = 0, l.read
}

// Fill reads until about size bytes are pending, and then reports true, or until the log ends.
// After an error, the records before the fault are pending.
func (l *Log) Fill(size int) (full bool, err error) { return l.fill(size, math.MaxUint64) }

// Changed reports cheaply whether there may be more to read, or the log was Replaced.
func (l *Log) Changed() bool {
	info, err := os.Stat(l.path)
	if err != nil {
		return true
	}
	if info.Size() > 0 {
		return info.Size() != l.offset || l.Replaced()
	}
	count, ok := l.count()
	return !ok || count > l.read.Records
}

// Replaced reports that the path names another file now, or a shorter one.
func (l *Log) Replaced() bool {
	opened, err := l.file.Stat()
	if err != nil {
		return true
	}
	named, err := os.Stat(l.path)
	return err != nil || !os.SameFile(opened, named) || 0 < named.Size() && named.Size() < l.offset
}

func (l *Log) count() (uint64, bool) {
	if l.counter == nil {
		return 0, false
	}
	var text [24]byte
	n, _ := l.counter.ReadAt(text[:], 0)
	count, err := strconv.ParseUint(string(bytes.TrimSpace(text[:n])), 10, 64)
	return count, err == nil
}

func (l *Log) fill(size int, lastRecord uint64) (more bool, err error) {
	for atEnd := false; ; {
		if err := l.parse(atEnd, lastRecord); err != nil {
			return false, err
		}
		if l.whole >= size || l.read.Records == lastRecord {
			return true, nil
		}
		if atEnd {
			return false, nil
		}
		l.buffer = slices.Grow(l.buffer, readSize)
		n, err := io.ReadFull(l.file, l.buffer[len(l.buffer):][:readSize])
		l.buffer, l.offset = l.buffer[:len(l.buffer)+n], l.offset+int64(n)
		if atEnd = errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF); err != nil && !atEnd {
			return false, fmt.Errorf("cannot read the IMA log: %w", err)
		}
	}
}

// parse moves the whole records of the buffer's tail, up to lastRecord, among the pending ones.
func (l *Log) parse(atEnd bool, lastRecord uint64) error {
	tail := l.buffer[l.whole:]
	var err error
	// Only at the end is an ASCII log's last line known to be a whole record.
	if !atEnd || !bytes.HasSuffix(tail, []byte("\n")) || l.batch.Unmarshal(tail) != nil {
		_, err = l.batch.UnmarshalPrefix(tail)
	}
	records := l.batch.Records
	if wanted := lastRecord - l.read.Records; uint64(len(records)) >= wanted {
		records, err = records[:wanted], nil
	}
	l.take(records)
	if bad, ok := errors.AsType[*decode.Error](err); ok {
		return fmt.Errorf("%s: record %d: %s", l.path, l.read.Records+1, bad.Reason)
	}
	return err
}

func (l *Log) take(records []decode.Record) {
	if len(records) == 0 {
		return
	}
	var content decode.Content
	if l.read.Records == 0 {
		if records[0].Content(&content); string(content.Name) == "boot_aggregate" {
			l.bootAggregate = bytes.Clone(content.Digest)
		}
	}
	for i := range records {
		l.pcrs |= 1 << records[i].PCR
		if records[i].Content(&content); content.DM {
			l.lastEvent = l.read.Records + uint64(i) + 1
		}
	}
	last := &records[len(records)-1]
	sum := sha256.Sum256(last.Data)
	l.read = Mark{Records: l.read.Records + uint64(len(records)), Last: hex.EncodeToString(sum[:])}
	l.whole += last.End
}
