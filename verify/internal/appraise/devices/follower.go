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

	// state is that of the stream being visited.
	state *state
	// The event being applied lives here, so that it is not allocated.
	dm      decode.Event
	event   Event
	input   device.Input
	outcome device.Outcome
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
	for i := range records.List {
		record, facts, number := &records.List[i], &records.Facts[i], records.First+uint64(i)
		switch {
		case facts.Content.DM && !record.Violation:
			f.applyEvent(v, record, facts, number)
		case facts.Aggregate:
			f.startKernel(v, record, number)
		}
	}
}

// End implements attest.Appraiser.
func (f *follower) End(*attest.Visit) {
	f.rows.reportChanged()
	f.state, f.events.state, f.rows.state, f.rows.stream = nil, nil, nil, nil
}

func (f *follower) applyEvent(v *attest.Visit, record *decode.Record, facts *attest.Facts, number uint64) {
	event, content := &f.event, &facts.Content
	f.rows.enterPCR(record.PCR)
	event.Record, event.PCR, event.Name, event.Payload = number, record.PCR, content.Name, content.Buffer
	event.DM, event.TableHash.Set, event.DigestOK = nil, false, facts.DigestOK()

	var err error
	if len(content.Buffer) > 0 {
		if err = f.dm.Unmarshal(content.Name, content.Buffer); err == nil {
			event.DM = &f.dm
		}
	}
	if event.DM != nil && device.WholeTable(event.DM) {
		event.TableHash.Sum, event.TableHash.Set = facts.BufferSHA256(), true
	}
	if out := f.rows.out; out != nil {
		out.Event(event)
	}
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
	event := &f.event
	f.state.changed(event.Record)
	t := f.state.tracker(event.PCR)
	if t == nil {
		f.outcome = device.Outcome{Name: f.dm.Device.Name, UUID: f.dm.Device.UUID, Evicted: device.EvictedPresent}
		return nil
	}
	if limits := &f.workspace.Limits; f.sharesRoom {
		limits.Bytes = room(h, t)
		limits.DeviceBytes = min(streamLimits.DeviceBytes, limits.Bytes)
	}
	in := &f.input
	in.Record, in.Event, in.Payload, in.Hash = event.Record, &f.dm, event.Payload, &event.TableHash.Sum
	t.Apply(&f.workspace, in, &f.outcome)
	if f.sharesRoom {
		f.workspace.Limits = streamLimits
	}
	return t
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
