package devices

import (
	"bytes"
	"fmt"

	"github.com/imaflow/imaflow/verify/internal/anomaly"
	"github.com/imaflow/imaflow/verify/internal/device"
)

// reportOutcome reports what keeps the event's device from being known.
func (e *eventJudge) reportOutcome() {
	outcome := e.outcome
	if e.visit.Stream.DamagedBefore(e.event.Record) {
		// Records that are missing or damaged explain these, and have had their alert.
		outcome.Unknown, outcome.Displaced, outcome.Incomplete = nil, nil, nil
	}
	if table := outcome.Unknown; table != nil {
		e.raiseForDevice(anomaly.UnknownTable, "", "Device %q cites table %s, which the log never loaded, so its targets are unknown. Load the IMA policy before any device is set up (ima_policy=critical_data).",
			device.HashText(table.Hash))
	}
	if table := outcome.Incomplete; table != nil && table.Logged() > 0 {
		e.raiseForDevice(anomaly.TableIncomplete, "", "Device %q has a table of which the kernel logged only %s targets, so the rest can change unseen. Upgrade the kernel, or change the table's size.",
			fmt.Sprintf("%d of %d", table.Logged(), table.NumTargets))
	}
	targets := e.event.DM.Targets
	for i := range targets {
		if targets[i].Truncated {
			e.raiseForDevice(anomaly.TableIncomplete, anomaly.Info, "Device %q has a target (%s) whose attributes the kernel cut short, so its later legs or paths are not measured.",
				fmt.Sprintf("index %d", targets[i].Index))
			break
		}
	}
	if other := outcome.Displaced; other != nil {
		e.raiseForDevice(anomaly.StateInconsistent, "", "Device %q has the number of %s, whose removal was never logged. Check that the IMA policy measures device-mapper throughout the boot.",
			fmt.Sprintf("%q", other.Name()))
	}
	e.reportEviction(outcome.Evicted)
}

// raiseForDevice raises a cause whose message names the event's device, then what was found.
func (e *eventJudge) raiseForDevice(k anomaly.Kind, severity anomaly.Severity, format, found string) {
	name := string(e.outcome.Name)
	e.visit.Raise(e.about(anomaly.Cause{
		Kind: k, Severity: severity, Device: name, Which: found,
		Message: fmt.Sprintf(format, name, found), Details: map[string]string{"found": found},
	}))
}

func (e *eventJudge) reportEviction(evicted device.Eviction) {
	switch {
	case evicted == device.EvictedHistory && !e.visit.Raised(anomaly.HistoryEvicted):
		e.visit.RaiseOnce(e.about(anomaly.Cause{
			Kind:    anomaly.HistoryEvicted,
			Message: "This boot has had more removed devices or replaced tables than are remembered, so the oldest are forgotten. Devices that reuse their names are not called certain.",
		}))
	case evicted == device.EvictedPresent && !e.state.overflowed:
		e.state.overflowed = true
		e.visit.Raise(e.about(anomaly.Cause{
			Kind: anomaly.HistoryEvicted, Severity: anomaly.High, Which: "present",
			Message: "This boot has more devices or larger tables than can be followed, so some are no longer tracked. Their events are still stored. Find out what is creating them.",
		}))
	}
}

// reportUnreadable reports an event whose payload is missing, or is malformed as err says.
func (e *eventJudge) reportUnreadable(err error) {
	event := e.event
	// An event that cannot be read escapes the policy.
	var severity anomaly.Severity
	if e.judge.HasOwnRules() {
		severity = anomaly.High
	}
	if err == nil {
		e.visit.RaiseOnce(e.about(anomaly.Cause{
			Kind: anomaly.DMPayloadMissing, Severity: severity,
			Message: "Device-mapper events are logged without their payload, so devices cannot be followed. Put template=ima-buf in the IMA policy's device-mapper rule.",
		}))
		return
	}
	// A cipher or key description can be chosen to that end.
	if bytes.Contains(event.Payload, []byte("target_name=crypt,")) || bytes.Contains(event.Payload, []byte("target_name=verity,")) {
		severity = anomaly.High
	}
	e.visit.Raise(e.about(anomaly.Cause{
		Kind: anomaly.DMMalformed, Severity: severity, Details: map[string]string{"reason": err.Error()},
		Message: fmt.Sprintf("The device-mapper event in record %d cannot be read: %v. It is stored as logged, and no device of this boot is certain. If the kernel is new, upgrade imaflow.", event.Record, err),
	}))
}
