package savedlog

import (
	"errors"
	"slices"
	"strings"

	"github.com/imaflow/imaflow/decode"
)

// lookAhead is how far past a record the decoder may read, since a name can imitate further records.
const lookAhead = 8 << 10

// A mender reads text record by record, where the decoder alone found something wrong with it.
type mender struct {
	recoded bool // the file was saved as UTF-16 or UTF-32
	pasted  bool // it had other text above or between its records
	mended  int

	window  string
	atStart bool // no record came before the window
	lines   []line
	edge    *edge
	batch   decode.Batch
	done    part
}

// mend deals with as much of a window as can be judged before more of it is read.
func (m *mender) mend(window []byte, atStart, ended bool) part {
	m.window, m.atStart, m.edge, m.done = string(window), atStart, nil, part{text: m.done.text[:0]}
	m.lines = splitLines(m.window)
	end := m.judgeable(ended)
	i := 0
	if atStart {
		i = m.skipPreamble()
	}
	for i < end && m.done.fault == nil {
		if m.lines[i].header < 0 {
			i = m.takeOtherText(i, ended)
		} else {
			i = m.takeRecord(i)
		}
	}
	m.done.size = m.offsetOf(i)
	return m.done
}

// judgeable returns the number of lines whose reading cannot depend on what follows the window.
func (m *mender) judgeable(ended bool) int {
	if ended {
		return len(m.lines)
	}
	for i, l := range slices.Backward(m.lines) {
		if l.header >= 0 && !l.runOn && l.offset+lookAhead < len(m.window) {
			return i
		}
	}
	return 0
}

func (m *mender) offsetOf(i int) int {
	if i == len(m.lines) {
		return len(m.window)
	}
	return m.lines[i].offset
}

// skipPreamble passes the prompts and titles above the log. It stops at whatever may be a record,
// so a damaged first record is an error.
func (m *mender) skipPreamble() int {
	first := slices.IndexFunc(m.lines, func(l line) bool { return l.header >= 0 || !isProse(l) })
	if first <= 0 || m.lines[first].offset > maxSurroundings {
		return 0
	}
	m.pasted = m.pasted || slices.ContainsFunc(m.lines[:first], func(l line) bool { return bare(l.text) != "" })
	return first
}

// takeOtherText deals with a line that starts no record of a known template, and returns the next line.
func (m *mender) takeOtherText(i int, ended bool) int {
	if text := m.lines[i].text; isFiller(text) {
		m.pasted = m.pasted || bare(text) != ""
		return i + 1
	}
	next := nextHeader(m.lines, i)
	record, reason := m.decodeAsIs(i, next)
	belowLog := ended && next == len(m.lines) && (!m.atStart || m.done.records > 0)
	switch {
	case record != nil:
		return m.keep(i, record)
	case belowLog && len(m.window)-m.offsetOf(i) <= maxSurroundings && isTrailer(m.lines[i:], m.pasted):
		return next
	}
	return m.fail(i, explainOtherText(m.lines[i].text, reason))
}

// takeRecord deals with the record that starts at a line, and returns the next line.
func (m *mender) takeRecord(i int) int {
	next := nextHeader(m.lines, i+1)
	lines := m.lines[i:next]
	best := bestReading(lines, &m.batch)
	if !best.proven && !best.violation && next < len(m.lines) && m.lines[next].header > 0 {
		// In text that was filled like a paragraph, the next record's margin is the end of this one.
		following := m.lines[next]
		end := line{text: following.text[:following.header], header: -1}
		if longer := bestReading(append(slices.Clip(lines), end), &m.batch); longer.proven {
			best = reading{text: longer.text, lines: len(lines), proven: true}
		}
	}
	if best.proven {
		if best.lines > 1 || lines[0].altered || strings.TrimSpace(lines[0].text) != strings.TrimSpace(best.text) {
			m.mended++
		}
		return m.add(i, best)
	}
	record, reason := m.decodeAsIs(i, next)
	untouched := !lines[0].altered && !slices.ContainsFunc(lines[1:], func(l line) bool { return bare(l.text) != "" })
	switch {
	case record != nil && (record.MatchesDigest() || record.Violation && m.isWholeViolation(i, record)):
		return m.keep(i, record)
	case best.violation:
		return m.add(i, best)
	}
	// Keeping the record would report it as tampering, so every innocent cause comes first.
	cause := m.lostText(lines)
	if cause == "" && next == len(m.lines) && endsInsideEvent(best.text, &m.batch) {
		cause = reasonCutEvent
	}
	switch cut := next == len(m.lines) && best.lines == len(lines) && !strings.HasSuffix(m.window, "\n"); {
	case cause != "" && (record == nil || !record.Violation):
		return m.fail(i, cause)
	case untouched && record != nil:
		return m.keep(i, record)
	case cut:
		return m.fail(i, reasonCut)
	case best.text != "":
		return m.add(i, best)
	case !untouched:
		return m.fail(i, reasonWrapped)
	}
	return m.fail(i, reason)
}

// isWholeViolation reports whether a violation can be taken as the decoder reads it. The decoder
// takes every line up to the next record for its name, which must not swallow a damaged record.
func (m *mender) isWholeViolation(i int, record *decode.Record) bool {
	end := m.lines[i].offset + record.End
	for _, l := range m.lines[i+1:] {
		if l.offset >= end {
			break
		}
		// The kernel lets no name hold a space, so nobody can make a file's name pass for such a line.
		if (l.header >= 0 || isClosing(l.text)) && strings.Contains(bare(l.text), " ") {
			return false
		}
	}
	return m.mended == 0 && !strings.Contains(m.window[m.lines[i].offset:end], "\x1b[K")
}

// decodeAsIs returns the record that starts at line i as the window has it, or why there is none.
func (m *mender) decodeAsIs(i, next int) (*decode.Record, string) {
	if m.lines[i].runOn {
		return nil, reasonWrapped
	}
	end := min(m.offsetOf(next)+lookAhead, len(m.window))
	if n := strings.IndexByte(m.window[end:], '\n'); n >= 0 {
		end += n + 1
	} else {
		end = len(m.window)
	}
	err := m.batch.Unmarshal([]byte(m.window[m.lines[i].offset:end]))
	var fault *decode.Error
	switch {
	case len(m.batch.Records) > 0:
		return &m.batch.Records[0], ""
	case errors.As(err, &fault):
		return nil, fault.Reason
	}
	return nil, "not an IMA record"
}

// keep passes a record on as the window has it.
func (m *mender) keep(i int, record *decode.Record) int {
	start := m.lines[i].offset
	m.done.text = append(m.done.text, m.window[start:start+record.End]...)
	m.done.records++
	for i < len(m.lines) && m.lines[i].offset < start+record.End {
		i++
	}
	return i
}

func (m *mender) add(i int, r reading) int {
	m.done.text = append(append(m.done.text, r.text...), '\n')
	m.done.records++
	return i + r.lines
}

func (m *mender) fail(i int, reason string) int {
	m.done.fault = &decode.Error{Reason: reason}
	return i
}
