// Package savedlog reads a measurement list from a file as people bring it: packed, encoded, or
// pasted through a terminal, a chat or a mail. It changes a record only if the record's template
// digest proves the result, or to pass on one that no digest can prove.
package savedlog

import (
	"bytes"
	"errors"
	"io"

	"github.com/imaflow/imaflow/decode"
)

const (
	// chunkSize keeps a chunk in the processor's cache while it is hashed.
	chunkSize = 256 << 10
	// maxGap is more than the text of the largest record and what is read to see where it ends.
	maxGap = 8 * decode.MaxRecordSize
)

// Read passes the log to chunk in pieces of whole records. It returns how many records had to be
// mended. A fault in the log is a *decode.Error, and comes after the records before it.
func Read(r io.Reader, chunk func(wholeRecords []byte) error) (mended int, err error) {
	content, err := unwrap(r)
	if err != nil {
		return 0, err
	}
	log := reader{content: content, chunk: chunk, buffer: make([]byte, chunkSize)}
	log.offset, log.mender.recoded = content.skipped, content.recoded
	log.fill()
	// Only the start of a file shows what else it may be, and the window moves on.
	cause := otherContent(log.pending, content.text)
	if cause == reasonCR {
		return 0, log.errorHere(cause)
	}
	err = log.run()
	var fault *decode.Error
	if cause != "" && errors.As(err, &fault) && (log.records == 0 || !content.text) {
		fault.Reason = cause
	}
	return log.mender.mended, err
}

// A reader is a window on a log.
type reader struct {
	*content
	readErr error // io.EOF at the end
	chunk   func([]byte) error

	buffer, pending []byte
	batch           decode.Batch
	mender          mender

	// What came before pending.
	records, lines, offset, recordsEnd int
}

func (l *reader) run() error {
	for {
		ended := errors.Is(l.readErr, io.EOF)
		part, doubted := l.frame(ended)
		if err := l.pass(&part); err != nil {
			return err
		}
		fault := part.fault
		if doubted {
			part = l.mender.mend(l.pending, l.records == 0, ended)
			if err := l.pass(&part); err != nil {
				return err
			}
		}
		tooFar := l.offset+len(l.pending)-l.recordsEnd >= maxGap
		switch {
		case part.fault != nil:
			return part.fault
		case ended:
			return nil
		case l.readErr != nil:
			return l.errorHere(l.readErr.Error())
		case tooFar && fault != nil:
			return fault
		case tooFar:
			return l.errorHere("no record ends within the limit of 8 MiB")
		}
		l.fill()
	}
}

// A part is what was made of the start of the window.
type part struct {
	text    []byte // whole records
	records int
	size    int           // the bytes of the window that are dealt with
	fault   *decode.Error // what follows them; only its Reason is set
}

// pass hands a part on, moves the window past it, and gives its fault a place.
func (l *reader) pass(p *part) error {
	if p.records > 0 {
		if err := l.chunk(p.text); err != nil {
			return err
		}
		l.records, l.recordsEnd = l.records+p.records, l.offset+p.size
	}
	if l.text {
		l.lines += bytes.Count(l.pending[:p.size], []byte("\n"))
	}
	l.offset, l.pending = l.offset+p.size, l.pending[p.size:]
	if p.fault != nil {
		p.fault = l.errorHere(p.fault.Reason)
	}
	return nil
}

// fill reads until the buffer is full. It first makes room, if one record took up all of it.
func (l *reader) fill() {
	if len(l.pending) == len(l.buffer) {
		l.buffer = make([]byte, 2*len(l.buffer))
	}
	size := min(len(l.buffer), len(l.pending)+max(len(l.pending), chunkSize))
	have := copy(l.buffer, l.pending)
	for have < size && l.readErr == nil {
		var n int
		n, l.readErr = l.Read(l.buffer[have:size])
		have += n
	}
	l.pending = l.buffer[:have]
}

// frame takes the records that need no mending, and reports whether text in doubt follows them.
func (l *reader) frame(ended bool) (p part, doubted bool) {
	var err error
	if ended {
		p.size, err = len(l.pending), l.batch.Unmarshal(l.pending)
	} else {
		p.size, err = l.batch.UnmarshalPrefix(l.pending)
	}
	if p.records = len(l.batch.Records); errors.As(err, &p.fault) {
		p.size = p.fault.Offset
	}
	if l.text {
		if sound := l.countSound(p.fault != nil); sound < p.records {
			p, doubted = part{records: sound}, true
			if sound > 0 {
				p.size = l.batch.Records[sound-1].End
			}
		}
		doubted = doubted || p.fault != nil
	} else if p.fault != nil {
		p.fault.Reason = explainBinary(l.pending[p.size:], p.fault.Reason)
	}
	p.text = l.pending[:p.size]
	return p, doubted
}

// countSound returns how many records at the start of the batch show no sign of damage.
func (l *reader) countSound(beforeFault bool) int {
	records := l.batch.Records
	start := 0
	for i := range records {
		r := &records[i]
		if r.Violation {
			text := bytes.TrimSpace(l.pending[start:r.End])
			if l.mender.mended > 0 || bytes.ContainsAny(text, "\n\x1b") || beforeFault && i == len(records)-1 {
				return i
			}
		} else if !r.MatchesDigest() {
			return i
		}
		start = r.End
	}
	return len(records)
}

func (l *reader) errorHere(reason string) *decode.Error {
	e := &decode.Error{Record: l.records + 1, Offset: l.offset, Reason: reason}
	if l.text {
		e.Line = l.lines + 1
	}
	return e
}
