package devices

import (
	"bytes"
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

	earlyTables EarlyTables

	judged policy.Event
	found  []policy.Finding
}

// judgeEvent reports what the tracker made of the event, and has the policy judge it.
func (e *eventJudge) judgeEvent(t *tracker) {
	dm, outcome := e.event.DM, e.outcome
	e.judged = policy.Event{
		DM: dm, Name: outcome.Name, UUID: outcome.UUID, Known: outcome.Known, Reload: outcome.Reload,
		Lost: outcome.Lost, Recreated: outcome.Recreated, Incomplete: outcome.Incomplete != nil || outcome.Unplaced,
	}
	if outcome.Lost != 0 {
		e.checkLoss(t, outcome.Device)
	}
	if outcome.Device != nil {
		e.addOtherNames(t, outcome.Device, outcome.MayBeRenamed)
	}
	if outcome.MayBeRenamed {
		e.judged.Active, _ = t.Rows(e.workspace, outcome.Device)
		e.judged.Incomplete = e.judged.Incomplete || len(e.judged.Active) == 0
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
			e.visit.Raise(e.causeOf(p))
		}
	}
	for _, d := range outcome.Others {
		e.judgeGuess(t, d)
	}
	if t != nil && t.HasOpenNames() {
		e.judgeReturning(t)
	}
}

// judgeReturning judges the removed devices that can now come back unseen under other names.
func (e *eventJudge) judgeReturning(t *tracker) {
	for d, names := range t.Returning(e.event.DM, e.outcome) {
		rows, complete := t.Rows(e.workspace, d)
		e.judged = policy.Event{
			DM: &decode.Event{Kind: decode.Resume}, Name: d.Name(), UUID: d.UUID(),
			Active: rows, Incomplete: !complete, Others: names, OnlyOthers: true,
		}
		e.found = e.judge.Event(&e.judged, e.found[:0])
		for i := range e.found {
			c := e.causeOf(&e.found[i])
			c.Message += " It was removed, but can come back unseen. Resume devices before you rename them."
			c.Restates = true
			e.visit.Raise(c)
		}
	}
	e.reportEviction(e.outcome.Evicted)
	e.reportForgottenNames()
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
	e.addOtherNames(t, d, false)
	e.found = e.judge.Event(&e.judged, e.found[:0])
	for i := range e.found {
		c := e.causeOf(&e.found[i])
		c.Message += " The kernel did not log which device was renamed, so it may have been another."
		e.visit.Raise(c)
	}
}

// addOtherNames has the event judged under the names that its device can take with no record.
func (e *eventJudge) addOtherNames(t *tracker, d *device.Device, open bool) {
	dm := e.event.DM
	others, ok := t.OtherIdentities(e.workspace, d, open)
	if !ok {
		e.reportEviction(device.EvictedPresent)
	}
	if dm.Kind == decode.Remove || dm.Kind == decode.Clear {
		// These bring no table, so only the name that they were logged under counts.
		others = slices.DeleteFunc(others, func(id device.Identity) bool { return !bytes.Equal(id.Name, dm.Device.Name) })
	}
	e.judged.Others = others
}

// checkLoss finds out whether the protections that a device has lost are still beneath it.
func (e *eventJudge) checkLoss(t *tracker, d *device.Device) {
	if !t.RestsOnOthers(e.workspace, d) {
		return
	}
	major, minor := d.Number()
	if e.judged.StillRests = e.judge.StillRests(t.Describe(e.workspace), major, minor, e.judged.Lost); e.judged.StillRests {
		d.RestsOn(e.judged.Lost)
	}
}

// causeOf returns what was found in the event being judged, with the event as its evidence.
func (e *eventJudge) causeOf(p *policy.Finding) anomaly.Cause {
	c := e.about(causeOf(p))
	c.Kept = e.judged.Keep()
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
