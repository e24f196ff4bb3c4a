package devices

import (
	"slices"

	"github.com/imaflow/imaflow/decode"
	"github.com/imaflow/imaflow/verify/internal/attest"
	"github.com/imaflow/imaflow/verify/internal/device"
	"github.com/imaflow/imaflow/verify/internal/pcr"
)

// A rowWriter gives the rows of the devices that a batch changes. With no output it gives none.
type rowWriter struct {
	workspace   *device.Workspace
	out         Output
	origin      attest.Origin
	stream      *attest.Stream
	state       *state
	earlyTables EarlyTables
	// keyed means that a quote can attest the host.
	keyed bool
	// pcr is the PCR of the devices that are being changed.
	pcr uint32

	row       DeviceState
	postponed []postponedDevice
	passed    []passedState
}

// largeDevice is the size from which a device's row is written once a round, not once a batch,
// so that a flood of small messages about it costs no more than one.
const largeDevice = 32 << 10

type postponedDevice struct {
	origin       attest.Origin
	tracker      *tracker
	major, minor uint32
	record       uint64
}

func (w *rowWriter) begin(v *attest.Visit, st *state) {
	w.out, w.origin, w.stream, w.state = v.Out.(Output), v.Origin(), v.Stream, st
	w.keyed = v.Batch.Key != nil || v.Batch.OfferedKey != nil || v.Host.Proven() != nil
}

// enterPCR comes before an event changes the devices of that PCR.
func (w *rowWriter) enterPCR(index uint32) {
	if index != w.pcr {
		w.reportChanged()
		w.pcr = index
	}
}

// Changing keeps a device's attested state on show while unattested records change it.
func (w *rowWriter) Changing(d *device.Device, record uint64) {
	if w.out == nil {
		return
	}
	switch watermark := w.stream.Replay.AttestedTo(w.pcr); {
	case record <= watermark:
	case d.Record <= watermark:
		w.report(&w.origin, w.state.tracker(w.pcr), d, record)
	case w.keyed && w.pcr == pcr.IMA:
		w.remember(d, record)
	}
}

// reportChanged reports the devices changed since it was last called.
func (w *rowWriter) reportChanged() {
	changed := w.workspace.Changed()
	if len(changed) == 0 {
		return
	}
	for i := 0; w.out != nil && i < len(changed); i++ {
		if d, t := changed[i], w.state.tracker(w.pcr); d.Bytes() > largeDevice && t.Holder(d.Number()) == d {
			major, minor := d.Number()
			w.postponed = append(w.postponed, postponedDevice{w.origin, t, major, minor, d.Record})
		} else {
			w.report(&w.origin, t, d, 0)
		}
	}
	w.workspace.Reset()
}

// reportPostponed reports the devices that no later batch has changed again.
func (w *rowWriter) reportPostponed(out Output) {
	w.out = out
	for i := range w.postponed {
		p := &w.postponed[i]
		if d := p.tracker.Holder(p.major, p.minor); d != nil && d.Record == p.record {
			w.report(&p.origin, p.tracker, d, 0)
		}
	}
	w.postponed = slices.Delete(w.postponed, 0, len(w.postponed))
}

func (w *rowWriter) report(origin *attest.Origin, t *tracker, d *device.Device, validBefore uint64) {
	w.reportAs(origin, t, d, validBefore, d.Certain(w.workspace.DuplicatesLogged))
}

func (w *rowWriter) reportAs(origin *attest.Origin, t *tracker, d *device.Device, validBefore uint64, certain bool) {
	row, duplicatesLogged := &w.row, w.workspace.DuplicatesLogged
	*row = DeviceState{
		Origin: *origin, ID: d.ID, Record: d.Record, PCR: t.pcr, ValidBefore: validBefore,
		Name: d.Name(), UUID: d.UUID(), Present: d.Present, Merged: d.Merged,
		Certain: certain, Candidates: row.Candidates[:0],
	}
	row.Major, row.Minor = d.Number()
	if table := d.Active; table != nil {
		row.ActiveHash = decode.TableHash{Sum: table.Hash, Set: !table.Unlogged()}
		row.Complete, row.NumTargets, row.Targets = table.Complete(), table.NumTargets, w.workspace.Parser.Targets(table)
		if table.Unlogged() {
			row.Targets = w.earlyTables.find(w.stream, string(d.FirstName()), table.Sectors())
			row.Complete, row.NumTargets = row.Targets != nil, uint32(len(row.Targets))
		}
	}
	inactive := t.Loading(w.workspace, d)
	if inactive != nil {
		row.Candidates = append(row.Candidates, inactive.Hash)
	} else {
		inactive = d.Inactive
	}
	if inactive != nil {
		row.InactiveHash = decode.TableHash{Sum: inactive.Hash, Set: true}
	}
	if !row.Certain {
		row.Candidates = t.Candidates(row.Candidates, d, duplicatesLogged)
	}
	w.out.Device(row)
}
