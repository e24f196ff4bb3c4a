package attest

import (
	"github.com/imaflow/imaflow/decode"
	"github.com/imaflow/imaflow/verify/internal/millis"
)

// A Visit is the engine at work on one host at one moment. Appraisers read it and do not change it.
type Visit struct {
	Host *Host
	// Stream is nil until the batch is known to belong to one.
	Stream *Stream
	// Replaced is the proven stream as the batch found it, if that is of the same boot. It is for a
	// new generation to read, and may have been closed since.
	Replaced *Stream
	Now      millis.Time
	Out      Output
	// Batch is nil on a visit for a deadline. Records are those of it that were not applied before.
	Batch   *Batch
	Records Records
	Quote   Quote

	engine *Engine
	bootID string
	// appraiser is the one at work, or zero for the core.
	appraiser Tag
	log       decode.Batch
	digests   batchDigests
}

// visit readies the engine's nth visit, whose buffers it keeps from one wave to the next.
func (e *Engine) visit(n int, h *Host, now millis.Time, out Output) *Visit {
	if n == len(e.visits) {
		e.visits = append(e.visits, new(Visit))
	}
	v := e.visits[n]
	v.engine, v.Host, v.Now, v.Out = e, h, now, out
	v.Stream, v.Batch, v.bootID, v.appraiser, v.Replaced = nil, nil, "", 0, nil
	return v
}

func (e *Engine) visitFor(n int, b *Batch, out Output) *Visit {
	v := e.visit(n, b.Host, millis.Of(b.Time), out)
	v.Batch, v.bootID = b, b.BootID
	if proven := b.Host.proven; proven != nil && proven.bootID == b.BootID {
		v.Replaced = proven
	}
	return v
}

// at returns a visit to the stream that the host is writing, at the time when a deadline passed.
func (v *Visit) at(deadline millis.Time) *Visit {
	at := &Visit{engine: v.engine, Host: v.Host, Stream: v.Host.current, Now: deadline, Out: v.Out}
	if at.Stream != nil {
		at.bootID = at.Stream.bootID
	}
	return at
}

// maxIdleRecords is the largest batch whose buffers an idle visit keeps.
const maxIdleRecords = 1 << 14

func (v *Visit) release() {
	if cap(v.log.Records) > maxIdleRecords {
		*v = Visit{}
	}
	v.Host, v.Stream, v.Batch, v.Out, v.Replaced = nil, nil, nil, nil, nil
}

// Origin returns the place of the rows that the visit gives.
func (v *Visit) Origin() Origin {
	s := v.Stream
	return Origin{Host: v.Host.id, BootID: s.bootID, Generation: s.generation, Stream: s.id, Branch: s.branch, Time: v.Now.UTC()}
}

// As lets one appraiser call on another, which then raises and settles its own findings.
func (v *Visit) As(other Tag, call func(*Visit)) {
	caller := v.appraiser
	v.appraiser = other
	call(v)
	v.appraiser = caller
}
