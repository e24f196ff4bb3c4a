package verify

import (
	"slices"

	"github.com/imaflow/imaflow/decode"
	"github.com/imaflow/imaflow/verify/internal/device"
)

// Changing keeps a device's attested state on show while unattested records change it.
func (j *job) Changing(d *device.Device, record uint64) {
	index := j.engine.event.PCR
	if watermark := j.stream.replay.AttestedTo(index); d.Record <= watermark && watermark < record {
		j.engine.reportDevice(&j.engine.event.Origin, j.stream.tracker(index), d, record, j.out)
	}
}

// reportDevices reports the devices changed since it was last called, which are all in one PCR.
func (j *job) reportDevices() {
	if len(j.engine.devices.Changed()) > 0 {
		j.reportChanged(j.stream.tracker(j.engine.event.PCR))
	}
}

func (j *job) reportChanged(t *tracker) {
	e := j.engine
	for _, d := range e.devices.Changed() {
		if d.Bytes() > largeDevice && t.Holder(d.Number()) == d {
			major, minor := d.Number()
			e.postponed = append(e.postponed, postponedDevice{e.event.Origin, t, major, minor, d.Record})
		} else {
			e.reportDevice(&e.event.Origin, t, d, 0, j.out)
		}
	}
	e.devices.Reset()
}

// largeDevice is the size from which a device's row is written once a round, not once a batch,
// so that a flood of small messages about it costs no more than one.
const largeDevice = 32 << 10

type postponedDevice struct {
	origin       Origin
	tracker      *tracker
	major, minor uint32
	record       uint64
}

// reportPostponed reports the devices that no later batch has changed again.
func (e *Engine) reportPostponed(out Observer) {
	for i := range e.postponed {
		p := &e.postponed[i]
		if d := p.tracker.Holder(p.major, p.minor); d != nil && d.Record == p.record {
			e.reportDevice(&p.origin, p.tracker, d, 0, out)
		}
	}
	e.postponed = slices.Delete(e.postponed, 0, len(e.postponed))
}

func (e *Engine) reportDevice(origin *Origin, t *tracker, d *device.Device, validBefore uint64, out Observer) {
	if e.file != nil {
		return
	}
	state := &e.state
	*state = DeviceState{
		Origin: *origin, ID: d.ID, Record: d.Record, PCR: t.pcr, ValidBefore: validBefore,
		Name: d.Name(), UUID: d.UUID(), Present: d.Present, Merged: d.Merged,
		Certain: d.Certain(e.config.DuplicatesLogged), Candidates: state.Candidates[:0],
	}
	state.Major, state.Minor = d.Number()
	if table := d.Active; table != nil {
		state.ActiveHash = decode.TableHash{Sum: table.Hash, Set: true}
		state.Complete, state.NumTargets, state.Targets = table.Complete(), table.NumTargets, e.devices.Parser.Targets(table)
	}
	inactive := t.Loading(&e.devices, d)
	if inactive != nil {
		state.Candidates = append(state.Candidates, inactive.Hash)
	} else {
		inactive = d.Inactive
	}
	if inactive != nil {
		state.InactiveHash = decode.TableHash{Sum: inactive.Hash, Set: true}
	}
	if !state.Certain {
		state.Candidates = t.Candidates(state.Candidates, d, e.config.DuplicatesLogged)
	}
	out.Device(state)
}
