package devices

import (
	"bytes"
	"cmp"
	"fmt"
	"slices"

	"github.com/imaflow/imaflow/verify/internal/anomaly"
	"github.com/imaflow/imaflow/verify/internal/attest"
	"github.com/imaflow/imaflow/verify/internal/device"
	"github.com/imaflow/imaflow/verify/internal/pcr"
	"github.com/imaflow/imaflow/verify/internal/policy"
)

// reportOutcome reports what keeps the event's device from being known.
func (e *eventJudge) reportOutcome() {
	outcome := e.outcome
	if e.visit.Stream.DamagedBefore(e.event.Record) {
		// Records that are missing or damaged explain these, and have had their alert.
		outcome.Unknown, outcome.Displaced, outcome.Incomplete = nil, nil, nil
	}
	if outcome.Unlogged {
		e.state.unlogged = true
	}
	if outcome.Unlogged && e.earlyTables.find(e.visit.Stream, string(outcome.Name), e.event.DM.Capacity) == nil {
		e.raiseForDevice(anomaly.UnknownTable, "", "Device %q has a table of %s that the kernel did not log, so its targets are unknown. The kernel logs none for a device that dm-mod.create= on its command line makes.",
			fmt.Sprintf("%d sectors", e.event.DM.Capacity))
	}
	if table := outcome.Unknown; table != nil && outcome.Unjoined {
		e.raiseForDevice(anomaly.UnknownTable, "", "Device %q cites table %s, which could not be put together from the records of its loads, so its targets are unknown. A very long table that is reloaded many times can be too costly to find.",
			device.HashText(table.Hash))
	} else if table != nil {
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
	if len(outcome.Forgotten) > 0 {
		e.reportForgottenNames()
	}
}

func (e *eventJudge) reportForgottenNames() {
	if !e.state.namesLost && slices.ContainsFunc(e.outcome.Forgotten, e.judge.TellsApart) {
		e.state.namesLost = true
		e.visit.Raise(e.about(anomaly.Cause{
			Kind: anomaly.HistoryEvicted, Severity: anomaly.High, Which: "names",
			Message: "This boot has had more devices or renames than are remembered. A device can repeat a rename unseen to take a name that a rule selects, and what is forgotten cannot be judged. Find out what is renaming devices.",
		}))
	}
}

// reportDoubtedRestart reports the first later boot_aggregate that proves no kexec.
func reportDoubtedRestart(v *attest.Visit, st *state, record uint64) {
	// Where records are missing, so may be the one that this repeats.
	if st.doubtedRestart || v.Stream.DamagedBefore(record) {
		return
	}
	st.doubtedRestart = true
	v.Raise(anomaly.Cause{
		Kind: anomaly.StateInconsistent, Record: record, InPCR: true, PCR: pcr.IMA, Which: "boot_aggregate",
		Message: fmt.Sprintf("Record %d is a second boot_aggregate: either a kexec, or a file that was given that name to pass for one. Devices from before it are kept, but are not certain. If there was no kexec, investigate the host.", record),
	})
}

// reportUnreadableAgain makes an unreadable event serious once there are rules that it may have escaped.
func reportUnreadableAgain(v *attest.Visit, st *state, judge *policy.Judge) {
	if st.unreadable == 0 || !judge.HasOwnRules() {
		return
	}
	v.Raise(anomaly.Cause{
		Kind: anomaly.DMMalformed, Severity: anomaly.High, Record: st.unreadable, InPCR: true, PCR: pcr.IMA, Which: "new rules",
		Message: fmt.Sprintf("The device-mapper event in record %d could not be read, so the rules that now apply to the host cannot be checked. See the warning that it had.", st.unreadable),
	})
	st.unreadable = 0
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
	} else if event.PCR == pcr.IMA {
		e.state.unreadable = cmp.Or(e.state.unreadable, event.Record)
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
