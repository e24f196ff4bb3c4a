package policy

import (
	"fmt"
	"slices"

	"github.com/imaflow/imaflow/decode"
	"github.com/imaflow/imaflow/verify/internal/device"
)

func identityFrom(id device.Identity) identity { return identity{id.Name, id.UUID} }

// tables returns the rows that an event brings under the device's names.
func (e *Event) tables() []decode.Target {
	if e.DM.Kind == decode.Load {
		return e.DM.Targets
	}
	return e.Active
}

// underOtherNames judges an event by the rules that select the device only under one of e.Others.
func (j *Judge) underOtherNames(e *Event, dst []Finding) []Finding {
	from, to := e.before(), e.after()
	other := func(selects func(identity) bool) (identity, bool) {
		for _, id := range e.Others {
			if selects(identityFrom(id)) {
				return identityFrom(id), true
			}
		}
		return identity{}, false
	}
	for i := range j.builtins {
		if b := &j.builtins[i]; b.exempts(from) && b.exempts(to) {
			if id, ok := other(func(id identity) bool { return !b.exempts(id) }); ok {
				if f := b.worst(e.tables()); f != nil {
					f.breach = f.unseen(to)
					dst = b.report(f, id, dst)
				}
			}
		}
	}
	for _, r := range j.rules {
		if r.devices.selects(from) || r.devices.selects(to) {
			continue
		}
		if id, ok := other(r.devices.selects); ok {
			if b, found := r.underOtherName(e); found {
				dst = r.violated(b.unseen(to), id.name, dst)
			}
		}
	}
	if k := j.keylime; k != nil {
		judged := []*keylimeRule{nil, k.ruleAtLoad(from), k.ruleAtLoad(to)}
		for _, id := range e.Others {
			if r := k.ruleAtLoad(identityFrom(id)); !slices.Contains(judged, r) {
				judged = append(judged, r)
				b, found := r.underOtherName(e)
				dst = r.report(b.unseen(to), found, identityFrom(id), dst)
			}
		}
	}
	return dst
}

func (r *rule) underOtherName(e *Event) (breach, bool) {
	switch kind := e.DM.Kind; {
	case kind == decode.Remove || kind == decode.Clear:
		return r.operation(e)
	case r.forbid&opLoad != 0 && (len(e.tables()) > 0 || e.Incomplete):
		return forbidden("was given a table", "load"), true
	case kind != decode.Load:
		return r.renamedTables(e)
	}
	if b, found := r.table(e.DM.Targets, e.Incomplete); found {
		return b, true
	}
	return r.size(e.DM.Device.NumTargets)
}

func (r *keylimeRule) underOtherName(e *Event) (breach, bool) {
	if n := e.DM.Device.NumTargets; e.DM.Kind == decode.Load && !acceptsNumber(r.numTargets, uint64(n)) {
		return wrongNumber("num_targets", n, r.numTargets), true
	}
	return r.table(e.tables(), e.Incomplete)
}

// unseen words a breach that was found under a name that the log does not show the device to have.
func (b breach) unseen(logged identity) breach {
	b.what = fmt.Sprintf("may be %q, which can take that name with no record because the kernel drops a repeated rename, and which %s", logged.name, b.what)
	return b
}

// TellsApart reports whether a rule selects a name that a rename has given a device, and not all of
// its names. If so, forgetting those renames could hide a breach.
func (j *Judge) TellsApart(names device.ForgottenNames) bool {
	differ := func(selects func(identity) bool) bool {
		return slices.ContainsFunc(names.Taken, func(id device.Identity) bool { return selects(identityFrom(id)) }) &&
			slices.ContainsFunc(names.All, func(id device.Identity) bool { return !selects(identityFrom(id)) })
	}
	for i := range j.builtins {
		if b := &j.builtins[i]; len(b.exempt) > 0 && differ(func(id identity) bool { return !b.exempts(id) }) {
			return true
		}
	}
	if k := j.keylime; k != nil && slices.ContainsFunc(k.rules, func(r *keylimeRule) bool {
		return differ(func(id identity) bool { return k.ruleAtLoad(id) == r })
	}) {
		return true
	}
	return slices.ContainsFunc(j.rules, func(r *rule) bool {
		return (r.constrainsTables() || r.restsOn != 0 || r.forbid != 0) && differ(r.devices.selects)
	})
}
