package ingest

import (
	"bytes"
	"errors"
	"io"

	"github.com/imaflow/imaflow/decode"
	"github.com/imaflow/imaflow/ingest/internal/compression"
)

const (
	// logChunkSize keeps a chunk in the processor's cache while it is hashed.
	logChunkSize = 256 << 10
	// maxLogGap is more than the text of the largest record and what is read to see where it ends.
	maxLogGap = 8 * decode.MaxRecordSize
)

// ReadLog reads a saved measurement list and passes it to chunk in pieces of whole records, which
// suit decode.Batch.Unmarshal and are valid during the call. The file may be compressed, have a
// byte-order mark, be UTF-16, or have a shell's prompts around it. Memory does not grow with its length.
//
// A fault in the log is a *decode.Error that counts from the start of the decompressed file, and
// comes after the records before it were passed on. An error from chunk is returned as it is.
func ReadLog(r io.Reader, chunk func(wholeRecords []byte) error) error {
	content, err := compression.NewReader(r)
	if err != nil {
		return err
	}
	log := logFile{buffer: make([]byte, logChunkSize)}
	if err := log.open(content); err != nil {
		return err
	}
	log.fill()
	if log.text {
		if !bytes.Contains(log.pending, []byte("\n")) && bytes.Contains(log.pending, []byte("\r10 ")) {
			return log.errorHere("lines end in CR alone, which a name can hold too: save the log with LF or CRLF")
		}
		log.advance(preambleSize(log.pending))
	}
	for {
		ended := errors.Is(log.readErr, io.EOF)
		n, fault := log.frame(ended)
		if len(log.batch.Records) > 0 {
			if err := chunk(log.pending[:n]); err != nil {
				return err
			}
			log.records, log.recordsEnd = log.records+len(log.batch.Records), log.offset+n
		}
		log.advance(n)
		switch {
		case fault != nil:
			return log.unlessTrailer(fault)
		case ended:
			return nil
		case log.readErr != nil:
			return log.errorHere(log.readErr.Error())
		case log.offset+len(log.pending)-log.recordsEnd >= maxLogGap:
			return log.errorHere("no record ends within the limit of 8 MiB")
		}
		log.fill()
	}
}

// logFile is a window on a log.
type logFile struct {
	source  io.Reader
	readErr error // io.EOF at the end
	text    bool
	recoded bool // from UTF-16 or UTF-32

	buffer, pending []byte
	batch           decode.Batch

	// What came before pending.
	records, lines, offset, recordsEnd int
}

// fill reads until the buffer is full. It first makes room, if one record took up all of it.
func (l *logFile) fill() {
	if len(l.pending) == len(l.buffer) {
		l.buffer = make([]byte, 2*len(l.buffer))
	}
	size := min(len(l.buffer), len(l.pending)+max(len(l.pending), logChunkSize))
	have := copy(l.buffer, l.pending)
	for have < size && l.readErr == nil {
		var n int
		n, l.readErr = l.source.Read(l.buffer[have:size])
		have += n
	}
	l.pending = l.buffer[:have]
}

func (l *logFile) advance(n int) {
	if l.text {
		l.lines += bytes.Count(l.pending[:n], []byte("\n"))
	}
	l.offset, l.pending = l.offset+n, l.pending[n:]
}

// frame finds the whole records at the start of pending, and any fault after them.
func (l *logFile) frame(ended bool) (n int, fault *decode.Error) {
	var err error
	if ended {
		n, err = len(l.pending), l.batch.Unmarshal(l.pending)
	} else {
		n, err = l.batch.UnmarshalPrefix(l.pending)
	}
	if l.recoded {
		if lost := l.dropFromLostName(); lost != nil {
			err = lost
		}
	}
	if err == nil {
		return n, nil
	}
	if !errors.As(err, &fault) {
		return 0, l.errorHere(err.Error())
	}
	n = fault.Offset
	fault.Record += l.records
	fault.Offset += l.offset
	if fault.Line > 0 {
		fault.Line += l.lines
	}
	return n, fault
}

func (l *logFile) errorHere(reason string) *decode.Error {
	e := &decode.Error{Record: l.records + 1, Offset: l.offset, Reason: reason}
	if l.text {
		e.Line = l.lines + 1
	}
	return e
}

// unlessTrailer forgives a fault that is only a shell's prompt after the last record.
func (l *logFile) unlessTrailer(fault *decode.Error) error {
	if l.text && l.records > 0 && len(l.pending) <= maxShellText {
		if l.fill(); errors.Is(l.readErr, io.EOF) && isTrailer(l.pending) {
			return nil
		}
	}
	return fault
}
