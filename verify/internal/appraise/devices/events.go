package devices

import (
	"slices"

	"github.com/imaflow/imaflow/decode"
	"github.com/imaflow/imaflow/verify/internal/anomaly"
	"github.com/imaflow/imaflow/verify/internal/attest"
	"github.com/imaflow/imaflow/verify/internal/device"
	"github.com/imaflow/imaflow/verify/internal/policy"
)

// An eventJudge raises the anomalies of the event being applied.
type eventJudge struct {
	workspace *device.Workspace
	event     *Event
	outcome   *device.Outcome

	visit *attest.Visit
	state *state
	judge *policy.Judge

	judged policy.Event
	found  []policy.Finding
}

// judgeEvent reports what the tracker made of the event, and has the policy judge it.
func (e *eventJudge) judgeEvent(t *tracker) {
	dm, outcome := e.event.DM, e.outcome
	e.judged = policy.Event{
		DM: dm, Name: outcome.Name, UUID: outcome.UUID, Known: outcome.Known, Reload: outcome.Reload,
		Lost: outcome.Lost, Incomplete: outcome.Incomplete != nil,
	}
	if dm.Kind == decode.Rename && outcome.Device != nil {
		var complete bool
		e.judged.Active, complete = t.Rows(e.workspace, outcome.Device)
		// A device set up before IMA measured it has a table that only this header shows.
		e.judged.Incomplete = !complete || len(e.judged.Active) == 0 && dm.Device.NumTargets > 0
	}
	e.reportOutcome()
	e.found = e.judge.Event(&e.judged, e.found[:0])
	if dm.Kind == decode.Load && !outcome.Continues {
		e.state.ofLoad = e.state.ofLoad[:0]
	}
	for i := range e.found {
		if p := &e.found[i]; dm.Kind != decode.Load || e.firstOfLoad(p) {
			e.visit.Raise(e.about(temper(causeOf(p), outcome)))
		}
	}
	for _, d := range outcome.Others {
		e.judgeGuess(t, d)
	}
}

// about returns a cause that rests on the event.
func (e *eventJudge) about(c anomaly.Cause) anomaly.Cause {
	c.Record, c.PCR, c.InPCR = e.event.Record, e.event.PCR, true
	return c
}

// judgeGuess judges a rename that names no device as if it were d's, so that no device can hide behind a newer one.
func (e *eventJudge) judgeGuess(t *tracker, d *device.Device) {
	rows, complete := t.Rows(e.workspace, d)
	e.judged = policy.Event{DM: e.event.DM, Name: d.Name(), UUID: d.UUID(), Known: true, Active: rows, Incomplete: !complete}
	e.found = e.judge.Event(&e.judged, e.found[:0])
	for i := range e.found {
		c := causeOf(&e.found[i])
		c.Message += " The kernel did not log which device was renamed, so it may have been another."
		e.visit.Raise(e.about(c))
	}
}

// temper lowers a lost protection that an honest removal and creation would log just the same.
func temper(c anomaly.Cause, outcome *device.Outcome) anomaly.Cause {
	if c.Kind == anomaly.ProtectionRemoved && outcome.Recreated {
		if c.Severity.AtLeast(anomaly.High) {
			c.Severity = anomaly.Warning
		}
		c.Message += " It was removed in between, so it may be a new device of the same name; the kernel does not log an identical re-creation."
	}
	return c
}

func (e *eventJudge) firstOfLoad(p *policy.Finding) bool {
	st, key := e.state, (&anomaly.Cause{Kind: kindOf(p), Device: p.Device, Which: p.Severity + p.Rule}).Key()
	if slices.Contains(st.ofLoad, key) {
		return false
	}
	if len(st.ofLoad) < anomaly.Allowance {
		st.ofLoad = append(st.ofLoad, key)
	}
	return true
}
