package devices

import (
	"github.com/imaflow/imaflow/decode"
	"github.com/imaflow/imaflow/verify/internal/anomaly"
	"github.com/imaflow/imaflow/verify/internal/attest"
	"github.com/imaflow/imaflow/verify/internal/device"
	"github.com/imaflow/imaflow/verify/internal/finding"
)

// EarlyTables returns the table that a stream's kernel gave a device of that name and size by itself, or nil.
type EarlyTables func(s *attest.Stream, name string, sectors uint64) []decode.Target

// SetEarlyTables says where to find the tables that the kernel does not log.
func (f *follower) SetEarlyTables(tables EarlyTables) {
	f.hostRules.earlyTables, f.rows.earlyTables, f.events.earlyTables = tables, tables, tables
}

// find returns none after a kexec, since the next kernel has a command line of its own.
func (tables EarlyTables) find(s *attest.Stream, name string, sectors uint64) []decode.Target {
	if tables == nil || s == nil || stateOf(s).restarted != 0 {
		return nil
	}
	return tables(s, name, sectors)
}

// fill completes the view of a device whose active table is unlogged.
func (tables EarlyTables) fill(s *attest.Stream, d *device.View) {
	if targets := tables.find(s, d.Names[0], d.Active.Sectors); targets != nil {
		d.Active.Targets, d.Active.NumTargets, d.Active.Complete = device.ViewTargets(targets), uint32(len(targets)), true
	}
}

// ReviseEarlyTables is called when the answers of EarlyTables have changed. It gives the rows of
// such devices again, and has the whole-host rules applied at the next quote.
func (a *Appraiser) ReviseEarlyTables(v *attest.Visit) {
	st := stateOf(v.Stream)
	if st == nil || !st.unlogged {
		return
	}
	st.rulesDue, st.settleDue, st.waiting = true, true, true
	rows := rowWriter{workspace: &a.workspace, out: v.Out.(Output), origin: v.Origin(), stream: v.Stream, earlyTables: a.rows.earlyTables}
	known := make(map[uint64]bool)
	for _, t := range st.unpacked() {
		for d := range t.WithUnloggedTable() {
			rows.report(&rows.origin, t, d, 0)
			known[d.ID] = rows.row.Complete
		}
	}
	v.Settle(func(_ *finding.Case, e *finding.Entry) finding.Outcome {
		if e.Kind == anomaly.UnknownTable && v.Stream.Holds(e) && !e.Merged && known[e.Record] {
			return finding.NoBreach
		}
		return finding.Unchanged
	})
}
