package policy

import (
	"encoding/hex"
	"fmt"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/imaflow/imaflow/decode"
	"github.com/imaflow/imaflow/verify/internal/device"
)

// Settled is the time since boot at which every grace period has ended, as at the end of a file.
const Settled = time.Duration(math.MaxInt64)

// defaultGrace lets a booting host open its devices before one is called missing.
const defaultGrace = 2 * time.Minute

// HasStateRules reports whether State can find anything.
func (j *Judge) HasStateRules() bool { return j.stateRules }

// State judges a host's devices as a whole: which must exist, and what they must rest on.
// again means that a finding was held back by a grace period that is still running.
func (j *Judge) State(devices []device.View, sinceBoot time.Duration, dst []Finding) (findings []Finding, again bool) {
	var stacks *stacks
	dst, again = j.unlogged(devices, sinceBoot, dst)
	for _, r := range j.rules {
		if r.required {
			before := len(dst)
			if dst = r.missing(devices, dst); sinceBoot < r.grace && len(dst) > before {
				dst, again = dst[:before], true
			}
		}
		if r.restsOn == 0 {
			continue
		}
		if stacks == nil {
			stacks = newStacks(devices)
		}
		for i := range devices {
			if d := &devices[i]; r.mayCover(d) {
				if b, found := stacks.judge(d, r.restsOn); found {
					dst = r.violated(b, identityOf(d).name, dst)
					dst[len(dst)-1].about = d
				}
			}
		}
	}
	if j.keylime != nil {
		before := len(dst)
		if dst = j.keylime.state(devices, dst); sinceBoot < defaultGrace && len(dst) > before {
			dst, again = dst[:before], true
		}
	}
	return dst, again
}

// Recheck judges the tables that devices already have, for when the policy has changed.
func (j *Judge) Recheck(devices []device.View, dst []Finding) []Finding {
	for i := range devices {
		d := &devices[i]
		if !d.Present {
			continue
		}
		id, tables, first := identityOf(d), slices.DeleteFunc(liveTables(d), isUnknown), len(dst)
		if d.Inactive != nil {
			tables = append(slices.Clip(tables), d.Inactive)
		}
		var rows []decode.Target
		incomplete := false
		for _, t := range tables {
			rows, incomplete = append(rows, rowsOf(t)...), incomplete || !t.Complete
		}
		for k := range j.builtins {
			dst = j.builtins[k].report(j.builtins[k].worst(rows), id, dst)
		}
		for _, r := range j.rules {
			if len(tables) > 0 && r.maySelect(d) {
				dst = r.recheck(id, tables, rows, incomplete, dst)
			}
		}
		if j.keylime != nil && len(tables) > 0 {
			dst = j.keylime.recheck(d, tables, dst)
		}
		for k := first; k < len(dst); k++ {
			dst[k].about = d
		}
	}
	return dst
}

func (r *rule) recheck(id identity, tables []*device.TableView, rows []decode.Target, incomplete bool, dst []Finding) []Finding {
	b, found := r.table(rows, incomplete)
	for i := 0; !found && i < len(tables); i++ {
		b, found = r.size(tables[i].NumTargets)
	}
	if !found && r.forbid&opLoad != 0 {
		b, found = forbidden("has a table", "load"), true
	}
	if found {
		return r.violated(b, id.name, dst)
	}
	return dst
}

// missing takes a plain list of names or uuids to require each of them.
func (r *rule) missing(devices []device.View, dst []Finding) []Finding {
	switch names, uuids := literals(r.devices.name), literals(r.devices.uuid); {
	case names != nil:
		for _, name := range names {
			dst = r.require(selector{exact(name), r.devices.uuid}, name, devices, dst)
		}
	case uuids != nil:
		for _, uuid := range uuids {
			dst = r.require(selector{r.devices.name, exact(uuid)}, "", devices, dst)
		}
	default:
		dst = r.require(r.devices, "", devices, dst)
	}
	return dst
}

func (r *rule) require(s selector, name string, devices []device.View, dst []Finding) []Finding {
	found := "no such device"
	for i := range devices {
		d := &devices[i]
		id := identityOf(d)
		if !s.selects(id) {
			continue
		}
		why := r.unproven(s, d)
		if why == "" {
			return dst
		}
		found = fmt.Sprintf("%q, which %s", id.name, why)
	}
	return append(dst, missingDevice(r.name, r.severity, name, found, s.describe(r.targetType)))
}

// unproven says why a selected device does not count as being there, if it does not.
func (r *rule) unproven(s selector, d *device.View) string {
	if why := inactivity(d); why != "" {
		return why
	}
	for _, other := range d.OtherNames {
		if !allows(s.name, []byte(other)) {
			return fmt.Sprintf("may have been renamed to %q", other)
		}
	}
	if r.targetType != nil && slices.ContainsFunc(liveTables(d), func(t *device.TableView) bool { return !r.hasType(rowsOf(t)) }) {
		return "has or may have a table without that type"
	}
	return ""
}

func inactivity(d *device.View) string {
	switch {
	case !d.Present && !d.Certain:
		return "was removed (the kernel would not log an identical return)"
	case !d.Present:
		return "was removed"
	case d.Active == nil:
		return "has no active table"
	case isUnknown(d.Active):
		return whyUnlogged
	case d.MayHaveEnded:
		return "has not been resumed since a second boot_aggregate, which may be a kexec"
	}
	return ""
}

func missingDevice(rule, severity, name, found, wanted string) Finding {
	return Finding{
		Kind: kindRequiredMissing, Severity: severity, Rule: rule, Device: name, Found: found, Wanted: wanted, Lasts: true,
		Message: fmt.Sprintf("Rule %q requires %s; found %s. Activate the device, and check that IMA measures device-mapper before it is opened.",
			rule, wanted, found),
	}
}

// maySelect reports whether the rule selects any name that the device may have.
func (r *rule) maySelect(d *device.View) bool {
	id := identityOf(d)
	return r.devices.selects(id) || slices.ContainsFunc(d.OtherNames, func(name string) bool {
		return r.devices.selects(identity{[]byte(name), id.uuid})
	}) || slices.ContainsFunc(d.Others, func(other device.Identity) bool { return r.devices.selects(identityFrom(other)) })
}

func (r *rule) mayCover(d *device.View) bool {
	if !d.Present && d.Certain || !r.maySelect(d) {
		return false
	}
	return slices.ContainsFunc(liveTables(d), func(t *device.TableView) bool {
		return r.targetType == nil || !t.Complete || r.hasType(rowsOf(t))
	})
}

func identityOf(d *device.View) identity {
	name, err := hex.DecodeString(d.NameHex)
	if err != nil || len(name) == 0 {
		name = []byte(d.Name)
	}
	return identity{name, []byte(d.UUID)}
}

// liveTables returns every table that may be the device's active one.
func liveTables(d *device.View) []*device.TableView {
	return activeAnd(d, d.Candidates[:len(d.Candidates)-d.Foreign])
}

// tablesAtNumber adds those of the other devices that may have taken its number back.
func tablesAtNumber(d *device.View) []*device.TableView { return activeAnd(d, d.Candidates) }

func activeAnd(d *device.View, candidates []*device.TableView) []*device.TableView {
	var tables []*device.TableView
	if d.Active != nil {
		tables = append(tables, d.Active)
	}
	for _, t := range candidates {
		if !d.Certain && (d.Active == nil || t.Hash != d.Active.Hash) {
			tables = append(tables, t)
		}
	}
	return tables
}

// rowsOf turns a view back into rows, so that one set of checks serves events and state.
func rowsOf(t *device.TableView) []decode.Target {
	rows := make([]decode.Target, len(t.Targets))
	for i := range t.Targets {
		rows[i] = rowOf(&t.Targets[i])
	}
	return rows
}

func rowOf(v *device.TargetView) decode.Target {
	row := decode.Target{Index: v.Index, Begin: v.Begin, Len: v.Len, Name: []byte(v.Type), Version: []byte(v.Version), Truncated: v.Truncated}
	for _, key := range slices.Sorted(maps.Keys(v.Attrs)) {
		row.Attrs = append(row.Attrs, decode.Attr{Key: []byte(key), Value: []byte(v.Attrs[key])})
	}
	return row
}
