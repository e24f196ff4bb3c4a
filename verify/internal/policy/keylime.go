package policy

import (
	"bytes"
	"fmt"
	"slices"

	"github.com/imaflow/imaflow/decode"
	"github.com/imaflow/imaflow/verify/internal/device"
)

// keylimePolicy differs from a YAML policy in that one rule judges a device, the first that
// matches, and a device with no rule is a violation.
type keylimePolicy struct {
	byUUID bool
	rules  []*keylimeRule
}

type keylimeRule struct {
	name                                   string
	required, resumeRequired               bool
	allowClear, allowRemoval, allowReloads bool
	loaded, renamed                        selector
	major, minor, minorCount, numTargets   matcher
	// targets pairs with a table's rows by index.
	targets []shape
}

// noMatchingPolicy stands in for a rule's name, and is Keylime's own name for the failure.
const noMatchingPolicy = "no_matching_policy"

// never is what Keylime's users mean by false as a new name or uuid.
type never struct{}

func (never) accepts([]byte) bool { return false }
func (never) String() string      { return "unchanged" }

func (k *keylimePolicy) hasStateRules() bool {
	return k != nil && slices.ContainsFunc(k.rules, func(r *keylimeRule) bool { return r.required || r.resumeRequired })
}

// key picks the field that identifies a device.
func (k *keylimePolicy) key(s *selector, id identity) (matcher, []byte) {
	if k.byUUID {
		return s.uuid, id.uuid
	}
	return s.name, id.name
}

func (k *keylimePolicy) ruleAtLoad(id identity) *keylimeRule {
	for _, r := range k.rules {
		if allows(k.key(&r.loaded, id)) {
			return r
		}
	}
	return nil
}

// ruleAfterLoad also finds the rule of a device that has since taken a name the rule allows.
func (k *keylimePolicy) ruleAfterLoad(id identity) *keylimeRule {
	if r := k.ruleAtLoad(id); r != nil {
		return r
	}
	var lenient *keylimeRule
	for _, r := range k.rules {
		if want, value := k.key(&r.renamed, id); want == nil && lenient == nil {
			lenient = r
		} else if want != nil && want.accepts(value) {
			return r
		}
	}
	return lenient
}

func (k *keylimePolicy) event(e *Event, dst []Finding) []Finding {
	id, kind := e.before(), e.DM.Kind
	if kind == decode.Unknown {
		return dst
	}
	var r *keylimeRule
	if kind == decode.Load || !e.Known {
		r = k.ruleAtLoad(id)
	} else {
		r = k.ruleAfterLoad(id)
	}
	switch {
	case r == nil && kind != decode.Load && e.Known:
		// Its load, or the rename that took it from its rule, was reported.
		return dst
	case r == nil:
		return append(dst, k.unmatched(id))
	case kind == decode.Rename && e.Known:
		return k.rename(r, e, dst)
	}
	b, found := r.event(e)
	return r.report(b, found, id, dst)
}

func (k *keylimePolicy) unmatched(id identity) Finding {
	field, value := "name", id.name
	if k.byUUID {
		field, value = "uuid", id.uuid
	}
	return breach{
		what: fmt.Sprintf("has %s %q, which no rule matches", field, value), found: string(value),
		wanted: "a rule for every device", advice: "Remove the device, or add a rule for it.",
	}.finding(kindRuleViolated, high, noMatchingPolicy, id.name)
}

func (r *keylimeRule) report(b breach, found bool, id identity, dst []Finding) []Finding {
	if !found {
		return dst
	}
	return append(dst, b.finding(kindRuleViolated, high, r.name, id.name))
}

func (r *keylimeRule) event(e *Event) (breach, bool) {
	kind := e.DM.Kind
	if kind == decode.Load {
		if b, found := r.header(e.before(), &e.DM.Device); found {
			return b, true
		}
	}
	if b, found := r.table(e.DM.Targets, e.Incomplete); found {
		return b, true
	}
	switch {
	case e.Reload && !r.allowReloads:
		return forbidden("was given another table", "reload"), true
	case kind == decode.Remove && !r.allowRemoval:
		return forbidden("was removed", "remove"), true
	case kind == decode.Clear && !r.allowClear:
		return forbidden("had its inactive table cleared", "clear"), true
	case kind != decode.Load && !e.Known:
		return breach{what: "was changed before any load of it was logged", found: notMeasured, wanted: "a table load first",
			advice: "Check that IMA measures device-mapper before the device is opened."}, true
	}
	return breach{}, false
}

func (r *keylimeRule) header(id identity, m *decode.Metadata) (breach, bool) {
	switch {
	case !allows(r.loaded.name, id.name):
		return wrongText("has", "name", id.name, r.loaded.name), true
	case !allows(r.loaded.uuid, id.uuid):
		return wrongText("has", "uuid", id.uuid, r.loaded.uuid), true
	case m.Numbered && !acceptsNumber(r.major, uint64(m.Major)):
		return wrongNumber("major", m.Major, r.major), true
	case m.Numbered && !acceptsNumber(r.minor, uint64(m.Minor)):
		return wrongNumber("minor", m.Minor, r.minor), true
	case m.Numbered && !acceptsNumber(r.minorCount, uint64(m.MinorCount)):
		return wrongNumber("minor_count", m.MinorCount, r.minorCount), true
	case !acceptsNumber(r.numTargets, uint64(m.NumTargets)):
		return wrongNumber("num_targets", m.NumTargets, r.numTargets), true
	}
	return breach{}, false
}

func wrongText(verb, key string, value []byte, want matcher) breach {
	return breach{what: fmt.Sprintf("%s %s %q", verb, key, value), found: string(value), wanted: key + " " + want.String(), advice: adviceRestore}
}

func (r *keylimeRule) table(rows []decode.Target, incomplete bool) (breach, bool) {
	for i := range rows {
		if row := &rows[i]; uint64(row.Index) < uint64(len(r.targets)) {
			if c := mismatch(r.targets[row.Index:row.Index+1], row); c != nil {
				return c.explain(row), true
			}
		}
	}
	if incomplete && len(r.targets) > 0 {
		return unloggedTable, true
	}
	return breach{}, false
}

func (k *keylimePolicy) rename(r *keylimeRule, e *Event, dst []Finding) []Finding {
	from, to := e.before(), e.after()
	if !bytes.Equal(from.name, to.name) && !allows(r.renamed.name, to.name) {
		return r.report(wrongText("was given the", "name", to.name, r.renamed.name), true, from, dst)
	}
	if !bytes.Equal(from.uuid, to.uuid) && !allows(r.renamed.uuid, to.uuid) {
		return r.report(wrongText("was given the", "uuid", to.uuid, r.renamed.uuid), true, from, dst)
	}
	// A device that takes another rule's name would count for that rule, so it must meet it.
	if next := k.ruleAtLoad(to); next != nil && next != r {
		b, found := next.renamedTables(to, e)
		return next.report(b, found, to, dst)
	}
	return dst
}

// renamedTables judges each table of a device as if it were loaded under its new identity.
func (r *keylimeRule) renamedTables(id identity, e *Event) (breach, bool) {
	b, found := r.table(e.Active, e.Incomplete)
	header := e.DM.Device
	for i := 0; !found && i < len(e.Active); i++ {
		if endsTable(e.Active, i) {
			header.NumTargets = e.Active[i].Index + 1
			b, found = r.header(id, &header)
		}
	}
	return b, found
}

func (k *keylimePolicy) state(devices []device.View, dst []Finding) []Finding {
	inUse := make(map[*keylimeRule]bool)
	lacking := make(map[*keylimeRule]string)
	for i := range devices {
		d := &devices[i]
		id := identityOf(d)
		r := k.ruleAfterLoad(id)
		if r == nil {
			continue
		}
		waiting := d.Present && d.Active == nil && d.Inactive != nil
		switch why := inactivity(d); {
		case waiting && r.resumeRequired && !r.required:
			dst = r.report(breach{what: "was loaded but never resumed", found: "no active table", wanted: "it resumed",
				advice: "Resume the device or remove it."}, true, id, dst)
			dst[len(dst)-1].Lasts = true
		case why != "" && (!waiting || r.resumeRequired):
			lacking[r] = fmt.Sprintf("%q, which %s", id.name, why)
		case r == k.ruleAtLoad(id) || r.fits(d):
			inUse[r] = true
		}
	}
	for _, r := range k.rules {
		if r.required && !inUse[r] {
			wanted, found := selector{name: r.loaded.name}, "no such device"
			if k.byUUID {
				wanted = selector{uuid: r.loaded.uuid}
			}
			if why, ok := lacking[r]; ok {
				found = why
			}
			dst = append(dst, missingDevice(r.name, high, "", found, wanted.describe(nil)))
		}
	}
	return dst
}

// fits reports whether a renamed device has the rule's table, and so can be the one it loaded.
func (r *keylimeRule) fits(d *device.View) bool {
	tables := liveTables(d)
	if len(tables) == 0 {
		tables = append(tables, d.Inactive)
	}
	_, found := r.views(tables)
	return !found
}

func (r *keylimeRule) views(tables []*device.TableView) (breach, bool) {
	for _, t := range tables {
		if b, found := r.table(rowsOf(t), !t.Complete); found {
			return b, true
		}
		if !acceptsNumber(r.numTargets, uint64(t.NumTargets)) {
			return wrongNumber("num_targets", t.NumTargets, r.numTargets), true
		}
	}
	return breach{}, false
}

func (k *keylimePolicy) recheck(d *device.View, tables []*device.TableView, dst []Finding) []Finding {
	id := identityOf(d)
	r := k.ruleAfterLoad(id)
	if r == nil {
		return append(dst, k.unmatched(id))
	}
	b, found := r.views(tables)
	return r.report(b, found, id, dst)
}
