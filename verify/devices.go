package verify

import (
	"fmt"
	"slices"

	"github.com/imaflow/imaflow/decode"
	"github.com/imaflow/imaflow/verify/internal/device"
	"github.com/imaflow/imaflow/verify/internal/policy"
)

// trackEvent applies the engine's current event to the devices, and has the policy judge it.
func (j *job) trackEvent() {
	e, s := j.engine, j.stream
	event, outcome := &e.event, &e.outcome
	t := s.tracker(event.PCR)
	if t == nil {
		*outcome = device.Outcome{Name: e.dm.Device.Name, UUID: e.dm.Device.UUID, Evicted: device.EvictedPresent}
	} else {
		limits := &e.devices.Limits
		bytes, deviceBytes := limits.Bytes, limits.DeviceBytes
		if e.file == nil {
			limits.Bytes = j.host.room(t)
			limits.DeviceBytes = min(deviceBytes, limits.Bytes)
		}
		t.Apply(&e.devices, &device.Input{Record: event.Record, Event: &e.dm, Payload: event.Payload, Hash: event.TableHash.Sum}, outcome)
		limits.Bytes, limits.DeviceBytes = bytes, deviceBytes
	}
	s.lastChange, s.rulesDue = event.Record, true

	e.judged = policy.Event{
		DM: &e.dm, Name: outcome.Name, UUID: outcome.UUID, Known: outcome.Known, Reload: outcome.Reload,
		Lost: outcome.Lost, Incomplete: outcome.Incomplete != nil,
	}
	if e.dm.Kind == decode.Rename && outcome.Device != nil {
		var complete bool
		e.judged.Active, complete = t.Rows(&e.devices, outcome.Device)
		// A device set up before IMA measured it has a table that only this header shows.
		e.judged.Incomplete = !complete || len(e.judged.Active) == 0 && e.dm.Device.NumTargets > 0
	}
	j.reportOutcome()
	e.findings = j.judge().Event(&e.judged, e.findings[:0])
	if e.dm.Kind == decode.Load && !outcome.Continues {
		s.ofLoad = s.ofLoad[:0]
	}
	for i := range e.findings {
		if p := &e.findings[i]; e.dm.Kind != decode.Load || s.firstOfLoad(p) {
			j.raise(j.about(temper(fromPolicy(p), outcome)))
		}
	}
	for _, d := range outcome.Others {
		j.judgeGuess(t, d)
	}
}

// judgeGuess judges a rename that names no device as if it were d's, so that no device can hide behind a newer one.
func (j *job) judgeGuess(t *tracker, d *device.Device) {
	e := j.engine
	rows, complete := t.Rows(&e.devices, d)
	e.judged = policy.Event{DM: &e.dm, Name: d.Name(), UUID: d.UUID(), Known: true, Active: rows, Incomplete: !complete}
	e.findings = j.judge().Event(&e.judged, e.findings[:0])
	for i := range e.findings {
		f := fromPolicy(&e.findings[i])
		f.message += " The kernel did not log which device was renamed, so it may have been another."
		j.raise(j.about(f))
	}
}

// temper lowers a lost protection that an honest removal and creation would log just the same.
func temper(f finding, outcome *device.Outcome) finding {
	if f.kind == protectionRemoved && outcome.Recreated {
		if f.severity.AtLeast(High) {
			f.severity = Warning
		}
		f.message += " It was removed in between, so it may be a new device of the same name; the kernel does not log an identical re-creation."
	}
	return f
}

func (s *stream) firstOfLoad(p *policy.Finding) bool {
	key := (&finding{kind: policyKind(p.Kind), device: p.Device, cause: p.Severity + p.Rule}).key()
	if slices.Contains(s.ofLoad, key) {
		return false
	}
	if len(s.ofLoad) < anomalyBudget {
		s.ofLoad = append(s.ofLoad, key)
	}
	return true
}

func (j *job) reportOutcome() {
	outcome, s := &j.engine.outcome, j.stream
	if s.gap || s.lastBad != 0 && s.brokenAt < j.engine.event.Record {
		// Records that are missing or damaged explain these, and have had their alert.
		outcome.Unknown, outcome.Displaced, outcome.Incomplete = nil, nil, nil
	}
	if table := outcome.Unknown; table != nil {
		j.raiseForDevice(unknownTable, "", "Device %q cites table %s, which the log never loaded, so its targets are unknown. Load the IMA policy before any device is set up (ima_policy=critical_data).",
			device.HashText(table.Hash))
	}
	if table := outcome.Incomplete; table != nil && table.Logged() > 0 {
		j.raiseForDevice(tableIncomplete, "", "Device %q has a table of which the kernel logged only %s targets, so the rest can change unseen. Upgrade the kernel, or change the table's size.",
			fmt.Sprintf("%d of %d", table.Logged(), table.NumTargets))
	}
	targets := j.engine.dm.Targets
	for i := range targets {
		if targets[i].Truncated {
			j.raiseForDevice(tableIncomplete, Info, "Device %q has a target (%s) whose attributes the kernel cut short, so its later legs or paths are not measured.",
				fmt.Sprintf("index %d", targets[i].Index))
			break
		}
	}
	if other := outcome.Displaced; other != nil {
		j.raiseForDevice(stateInconsistent, "", "Device %q has the number of %s, whose removal was never logged. Check that the IMA policy measures device-mapper throughout the boot.",
			fmt.Sprintf("%q", other.Name()))
	}
	j.reportEviction(outcome.Evicted)
}

// raiseForDevice raises a finding whose message names the event's device, then what was found.
func (j *job) raiseForDevice(k kind, severity Severity, format, found string) {
	name := string(j.engine.outcome.Name)
	j.raise(j.about(finding{
		kind: k, severity: severity, device: name, cause: found,
		message: fmt.Sprintf(format, name, found), details: map[string]string{"found": found},
	}))
}

func (j *job) reportEviction(evicted device.Eviction) {
	s := j.stream
	switch {
	case evicted == device.EvictedHistory && !s.raised.has(historyEvicted):
		j.raiseOnce(j.about(finding{
			kind:    historyEvicted,
			message: "This boot has had more removed devices or replaced tables than are remembered, so the oldest are forgotten. Devices that reuse their names are not called certain.",
		}))
	case evicted == device.EvictedPresent && !s.overflowed:
		s.overflowed = true
		j.raise(j.about(finding{
			kind: historyEvicted, severity: High, cause: "present",
			message: "This boot has more devices or larger tables than can be followed, so some are no longer tracked. Their events are still stored. Find out what is creating them.",
		}))
	}
}

// judgeState applies the rules about the whole host, at the point of the log that a quote has chosen.
func (j *job) judgeState() {
	switch f := j.engine.file; {
	case j.overtaken:
		j.judgeDevices(false)
		j.stream.rulesDue = true
	case f == nil:
		j.judgeDevices(true)
	case j.judge().HasStateRules():
		// A later part may yet move the match, so these wait for the end.
		f.quoted, f.quotedChange = j.stream.devices(&j.engine.devices, false), j.stream.lastChange
	}
}

// judgeDevices raises the whole-host findings that are new. With attestedOnly, a device that no
// quote covers satisfies no rule.
func (v *visit) judgeDevices(attestedOnly bool) {
	e, s, judge := v.engine, v.stream, v.judge()
	if s.policy != e.rules.Fingerprint() || s.rulesDue && judge.HasStateRules() {
		v.judgeViews(s.devices(&e.devices, !judge.HasStateRules()), s.lastChange, attestedOnly)
	}
}

func (v *visit) judgeViews(devices []Device, lastChange uint64, attestedOnly bool) {
	e, s, judge := v.engine, v.stream, v.judge()
	if attestedOnly {
		devices = slices.DeleteFunc(devices, func(d Device) bool { return !d.Attested })
	}
	findings := e.findings[:0]
	if s.policy != e.rules.Fingerprint() {
		s.policy, findings = e.rules.Fingerprint(), judge.Recheck(devices, findings)
	}
	sinceBoot := v.now.since(s.opened)
	if e.file != nil {
		sinceBoot = policy.Settled
	}
	e.findings, s.rulesDue = judge.State(devices, sinceBoot, findings)

	var standing []uint64
	for i := range e.findings {
		f := fromPolicy(&e.findings[i])
		f.record, f.attested = max(lastChange, 1), attestedOnly
		key := f.key()
		if _, raised := slices.BinarySearch(s.standing, key); !raised {
			v.raise(f)
		}
		standing = append(standing, key)
	}
	slices.Sort(standing)
	s.standing = standing
}
