package devices

import (
	"crypto/sha256"
	"encoding/binary"

	"github.com/imaflow/imaflow/decode"
	"github.com/imaflow/imaflow/verify/internal/appraise"
	"github.com/imaflow/imaflow/verify/internal/attest"
	"github.com/imaflow/imaflow/verify/internal/device"
	"github.com/imaflow/imaflow/verify/internal/pcr"
	"github.com/imaflow/imaflow/verify/internal/policy"
)

// A follower applies a batch's dm records to the devices, and has each one judged.
type follower struct {
	workspace device.Workspace
	rows      rowWriter
	events    eventJudge
	hostRules hostRules
	// sharesRoom means that a host's streams share one limit on memory.
	sharesRoom bool
	// noShortCut is for tests, which compare the two ways.
	noShortCut bool

	// state is that of the stream being visited.
	state *state
	// The event being applied lives here, so that it is not allocated.
	dm      decode.Event
	event   Event
	input   device.Input
	outcome device.Outcome
	life    device.BriefLife
}

func (f *follower) init(limits device.Limits, duplicatesLogged bool) {
	f.workspace.Limits, f.workspace.DuplicatesLogged, f.workspace.Listener = limits, duplicatesLogged, &f.rows
	f.rows.workspace, f.hostRules.workspace = &f.workspace, &f.workspace
	f.events = eventJudge{workspace: &f.workspace, event: &f.event, outcome: &f.outcome}
	f.SetPolicy(policy.Default())
}

// SetPolicy replaces the rules.
func (f *follower) SetPolicy(rules *policy.Policy) { f.hostRules.rules = rules }

// mixedPolicies is no policy's fingerprint: those are odd, or zero.
const mixedPolicies = 2

// Begin implements attest.Appraiser.
func (f *follower) Begin(v *attest.Visit) bool {
	judge := f.hostRules.judge(v.Host)
	if f.state = stateOf(v.Stream); f.state == nil {
		f.state = &state{policy: judge.Fingerprint(), rulesDue: true, waiting: true, settleDue: true, judgeAgain: true}
		v.Stream.Sections.Add(appraise.Devices, f.state)
	} else if f.state.policy != judge.Fingerprint() {
		// The old policy has not seen this batch, should it come back.
		f.state.policy = mixedPolicies
	}
	f.state.visited, f.state.duplicatesLogged = true, f.workspace.DuplicatesLogged
	f.event.Origin = v.Origin()
	f.events.visit, f.events.state, f.events.judge = v, f.state, judge
	return true
}

// Records implements attest.Appraiser.
func (f *follower) Records(v *attest.Visit, records attest.Records) {
	for i := 0; i < records.Len(); i++ {
		switch record, facts := &records.List[i], &records.Facts[i]; {
		case facts.Content.DM && !record.Violation:
			if err := f.readEvent(&records, i); f.applyBriefLife(v, &records, i) {
				i += 2
			} else {
				f.applyEvent(v, err)
			}
		case facts.Aggregate:
			f.startKernel(v, record, records.First+uint64(i))
		}
	}
	f.rows.keepPassed()
}

// End implements attest.Appraiser.
func (f *follower) End(*attest.Visit) {
	f.rows.reportChanged()
	f.state, f.events.state, f.rows.state, f.rows.stream = nil, nil, nil, nil
}

// readEvent parses a record, and reports it. The error says why a payload cannot be read.
func (f *follower) readEvent(records *attest.Records, at int) (err error) {
	var dm *decode.Event
	if content := &records.Facts[at].Content; len(content.Buffer) > 0 {
		if err = f.dm.Unmarshal(content.Name, content.Buffer); err == nil {
			dm = &f.dm
		}
	}
	f.rows.enterPCR(records.List[at].PCR)
	f.reportEvent(records, at, dm)
	return err
}

// reportEvent makes a record the event being applied, and gives its row.
func (f *follower) reportEvent(records *attest.Records, at int, dm *decode.Event) {
	event, facts := &f.event, &records.Facts[at]
	event.Record, event.PCR, event.Name, event.Payload = records.First+uint64(at), records.List[at].PCR, facts.Content.Name, facts.Content.Buffer
	event.DM, event.TableHash.Set, event.DigestOK = dm, dm != nil && device.WholeTable(dm), facts.DigestOK()
	if event.TableHash.Set {
		event.TableHash.Sum = facts.BufferSHA256()
	}
	if out := f.rows.out; out != nil {
		out.Event(event)
	}
}

// applyEvent takes the result of readEvent.
func (f *follower) applyEvent(v *attest.Visit, err error) {
	event := &f.event
	switch {
	case !event.DigestOK:
	case event.DM == nil:
		// It may have changed any device.
		f.state.doubtful |= 1 << event.PCR
		f.state.rulesDue, f.state.settleDue, f.state.sawUnreadable = true, true, true
		f.events.reportUnreadable(err)
	default:
		f.events.judgeEvent(f.track(v.Host))
	}
}

// track applies the event to the devices of its PCR, and returns those; nil if that PCR is not followed.
func (f *follower) track(h *attest.Host) *tracker {
	t := f.enterTracker(h)
	if t == nil {
		f.outcome = device.Outcome{Name: f.dm.Device.Name, UUID: f.dm.Device.UUID, Evicted: device.EvictedPresent}
		return nil
	}
	t.Apply(&f.workspace, &f.input, &f.outcome)
	f.leaveTracker()
	return t
}

// enterTracker returns the devices of the event's PCR, or nil. It sets the input and the limits for them.
func (f *follower) enterTracker(h *attest.Host) *tracker {
	event, in := &f.event, &f.input
	in.Record, in.Event, in.Payload, in.Hash = event.Record, event.DM, event.Payload, &event.TableHash.Sum
	f.state.changed(event.Record)
	t := f.state.tracker(event.PCR)
	if limits := &f.workspace.Limits; t != nil && f.sharesRoom {
		limits.Bytes = room(h, t)
		limits.DeviceBytes = min(streamLimits.DeviceBytes, limits.Bytes)
	}
	return t
}

func (f *follower) leaveTracker() {
	if f.sharesRoom {
		f.workspace.Limits = streamLimits
	}
}

// startKernel applies a boot_aggregate. One after the first means kexec, which ends every device.
//
// Any user can have a file logged under that name, by making its path too long. But a stock kernel
// drops a repeat of its own boot_aggregate, so there an equal one proves that another has started.
func (f *follower) startKernel(v *attest.Visit, record *decode.Record, number uint64) {
	st := f.state
	sum := sha256.Sum256(record.Data)
	id := binary.BigEndian.Uint64(sum[:])
	proven := id == st.kernel && !f.workspace.DuplicatesLogged
	if st.kernel = id; number == 1 {
		return
	}
	f.rows.reportChanged()
	for _, t := range st.unpacked() {
		if f.rows.enterPCR(t.pcr); proven {
			t.Restart(&f.workspace, number)
		} else {
			t.DoubtRestart(&f.workspace, number)
		}
		f.rows.reportChanged()
	}
	if proven {
		st.doubtful, st.kexecs, st.restarted = 0, st.kexecs+1, v.Now
	} else {
		reportDoubtedRestart(v, st, number)
	}
	// Nothing proves on which side of this record the events of other PCRs belong.
	st.doubtful |= pcr.All &^ (1 << pcr.IMA)
	st.changed(number)
}
