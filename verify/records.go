package verify

import (
	"bytes"
	"fmt"

	"github.com/imaflow/imaflow/decode"
	"github.com/imaflow/imaflow/verify/internal/device"
)

// applyRecords reports each new record, and applies the dm events among them in order.
func (j *job) applyRecords() {
	e := j.engine
	e.event.Origin = j.origin()
	e.measurement.Origin = e.event.Origin
	if j.rulesAt != 0 && j.rulesAt < j.first {
		j.judgeState()
	}
	for i := range j.records {
		record, f, number := &j.records[i], &j.facts[i], j.first+uint64(i)
		if f.content.DM && !record.Violation {
			j.applyEvent(record, f, number)
		} else {
			j.applyMeasurement(i, number)
		}
		if number == j.rulesAt {
			j.judgeState()
		}
	}
}

func (j *job) applyMeasurement(i int, number uint64) {
	e, record, f := j.engine, &j.records[i], &j.facts[i]
	switch {
	case record.Violation:
		j.reportViolation(i, number)
	case f.flaw == flawless && j.isAggregate(i):
		j.startKernel(record, number)
	}
	if e.config.Measurements {
		m := &e.measurement
		m.Record, m.PCR, m.Template, m.Content = number, record.PCR, record.Template, &f.content
		m.Violation, m.DigestOK = record.Violation, f.flaw == flawless && !record.Violation
		j.out.Measurement(m)
	}
}

func (j *job) reportViolation(i int, number uint64) {
	s, f := j.stream, &j.facts[i]
	if file := j.engine.file; file != nil {
		file.report.Violations++
	}
	if f.content.DM && len(f.content.Buffer) > 0 {
		j.raiseOnce(finding{
			kind: templateRelabelled, record: number,
			message: fmt.Sprintf("Record %d is a violation that holds a device-mapper event, which no kernel writes. The PCR does not cover a violation's fields, so the event is ignored. Investigate the host.", number),
		})
	} else if !j.isVoidAggregate(i) && s.raised.first(violation) {
		j.raise(finding{
			kind: violation, record: number, details: map[string]string{"name": string(f.content.Name)},
			message: fmt.Sprintf("The kernel could not measure a file reliably, as it was open for writing (first at record %d, %.80q). That is common with logs and databases; later violations in this boot are not reported.",
				number, f.content.Name),
		})
	}
}

func (j *job) applyEvent(record *decode.Record, f *facts, number uint64) {
	e, content := j.engine, &f.content
	event := &e.event
	if record.PCR != event.PCR {
		j.reportDevices()
	}
	event.Record, event.PCR, event.Name, event.Payload = number, record.PCR, content.Name, content.Buffer
	event.DM, event.TableHash.Set, event.DigestOK = nil, false, f.flaw == flawless

	var err error
	if len(content.Buffer) > 0 {
		if err = e.dm.Unmarshal(content.Name, content.Buffer); err == nil {
			event.DM = &e.dm
		}
	}
	if event.DM != nil && device.WholeTable(event.DM) {
		event.TableHash = decode.TableHash{Sum: f.tableHash(), Set: true}
	}
	j.out.Event(event)
	if !event.DigestOK {
		return
	}
	if content.Relabelled && j.stream.raised.first(templateRelabelled) {
		j.raise(finding{
			kind: templateRelabelled, record: number, details: map[string]string{"template": string(record.Template)},
			message: fmt.Sprintf("Record %d holds a device-mapper event but is labelled %.40q, which would hide it from other tools. The event is applied all the same. Investigate the host.",
				number, record.Template),
		})
	}
	if event.DM == nil {
		j.reportUnreadable(err)
		return
	}
	j.trackEvent()
}

// about returns a finding that rests on the event being applied.
func (j *job) about(f finding) finding {
	f.record, f.pcr, f.inPCR = j.engine.event.Record, j.engine.event.PCR, true
	return f
}

// reportUnreadable handles an event that may have changed any device.
func (j *job) reportUnreadable(err error) {
	s, event := j.stream, &j.engine.event
	s.doubtful |= 1 << event.PCR
	s.rulesDue = true
	// An event that cannot be read escapes the policy.
	var severity Severity
	if j.judge().HasOwnRules() {
		severity = High
	}
	if err != nil {
		// A cipher or key description can be chosen to that end.
		if bytes.Contains(event.Payload, []byte("target_name=crypt,")) || bytes.Contains(event.Payload, []byte("target_name=verity,")) {
			severity = High
		}
		j.raise(j.about(finding{
			kind: dmMalformed, severity: severity, details: map[string]string{"reason": err.Error()},
			message: fmt.Sprintf("The device-mapper event in record %d cannot be read: %v. It is stored as logged, and no device of this boot is certain. If the kernel is new, upgrade imaflow.", event.Record, err),
		}))
	} else if s.raised.first(dmPayloadMissing) {
		j.raise(j.about(finding{
			kind: dmPayloadMissing, severity: severity,
			message: "Device-mapper events are logged without their payload, so devices cannot be followed. Put template=ima-buf in the IMA policy's device-mapper rule.",
		}))
	}
}
