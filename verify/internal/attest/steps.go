package attest

import (
	"github.com/imaflow/imaflow/decode"
	"github.com/imaflow/imaflow/verify/internal/millis"
)

// A caller that has its evidence before the log, and so cannot know which batch a quote belongs
// with, takes the steps of a wave itself: Frame, Replay, the steps of a Quote, and Appraise.

// Frame cuts a batch into records, and returns them. If it cannot, it sets the batch's Err and
// returns nil. The visit is valid until the engine's next call.
func (e *Engine) Frame(b *Batch, out Output) (*Visit, []decode.Record) {
	v := e.visitFor(0, b, out)
	if !v.frame() {
		return nil, nil
	}
	return v, v.log.Records
}

// Replay adds a framed batch to its stream. It reports false if the batch belongs to none.
func (v *Visit) Replay() bool {
	if !v.admit() {
		return false
	}
	v.engine.replay(v.engine.visits[:1])
	v.inspect()
	return true
}

// Close ends a held visit. It calls conclude for each appraiser, and brings the findings up to date.
func (v *Visit) Close(conclude func(Appraiser)) {
	v.eachAppraiser(conclude)
	v.updateFindings()
	v.reportFindings()
}

// Hold returns a visit that lasts, with the signature of the batch's quote checked. The caller
// sets its Stream once there is one.
func (e *Engine) Hold(b *Batch, out Output) *Visit {
	v := &Visit{engine: e, Host: b.Host, Batch: b, bootID: b.BootID, Now: millis.Of(b.Time), Out: out}
	v.Quote.check(v)
	return v
}
