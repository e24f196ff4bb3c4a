package policy

import (
	"bytes"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/imaflow/imaflow/decode"
	"github.com/imaflow/imaflow/verify/internal/device"
)

// selector picks devices. A nil matcher picks all.
type selector struct{ name, uuid matcher }

func (s *selector) selects(id identity) bool {
	return allows(s.name, id.name) && allows(s.uuid, id.uuid)
}

func (s *selector) describe(targetType matcher) string {
	var parts []string
	for _, part := range []struct {
		key  string
		want matcher
	}{{"name", s.name}, {"uuid", s.uuid}, {"type", targetType}} {
		if part.want != nil {
			parts = append(parts, part.key+" "+part.want.String())
		}
	}
	if len(parts) == 0 {
		return "a device"
	}
	return "a device with " + strings.Join(parts, " and ")
}

// operations is a set of the things that a rule can forbid.
type operations uint8

const (
	opLoad operations = 1 << iota
	opReload
	opRename
	opRemove
	opClear
)

var operationNames = []string{"load", "reload", "rename", "remove", "clear"}

// rule is one entry of a YAML policy's rules.
type rule struct {
	name, severity string
	hosts          Hosts
	devices        selector
	// targetType narrows the rule to rows of some types, and to the devices that have one.
	targetType matcher

	shapes     []shape
	numTargets matcher
	forbid     operations
	required   bool
	grace      time.Duration
	restsOn    device.Protections

	allowUnmeasured, allowRenameAway bool
}

func (r *rule) violated(b breach, name []byte, dst []Finding) []Finding {
	return append(dst, b.finding(kindRuleViolated, r.severity, r.name, name))
}

func (r *rule) event(e *Event, dst []Finding) []Finding {
	if e.DM.Kind == decode.Rename {
		return r.rename(e, dst)
	}
	if !r.devices.selects(e.before()) {
		return dst
	}
	// A wrong table says more than the forbidden reload that brought it.
	b, found := r.table(e.DM.Targets, e.Incomplete)
	if !found && e.DM.Kind == decode.Load {
		b, found = r.size(e.DM.Device.NumTargets)
	}
	if !found && r.forbid != 0 {
		b, found = r.operation(e)
	}
	if found {
		return r.violated(b, e.Name, dst)
	}
	return dst
}

func (r *rule) operation(e *Event) (breach, bool) {
	switch kind := e.DM.Kind; {
	case r.forbid&opReload != 0 && e.Reload:
		return forbidden("was given another table", "reload"), true
	case r.forbid&opLoad != 0 && (kind == decode.Load || kind == decode.Resume && !e.Known):
		return forbidden("was given a table", "load"), true
	case r.forbid&opRemove != 0 && kind == decode.Remove:
		return forbidden("was removed", "remove"), true
	case r.forbid&opClear != 0 && kind == decode.Clear:
		return forbidden("had its inactive table cleared", "clear"), true
	}
	return breach{}, false
}

func forbidden(what, operation string) breach {
	return breach{what: what, found: operation, wanted: wantedNo(operation), advice: adviceOperation}
}

func (r *rule) rename(e *Event, dst []Finding) []Finding {
	from, to := e.before(), e.after()
	was, is := r.devices.selects(from), r.devices.selects(to)
	switch {
	case !was && !is:
	case r.forbid&opRename != 0:
		return r.violated(forbidden("was renamed to "+describeRename(from, to), "rename"), from.name, dst)
	case !was && r.forbid&opLoad != 0 && (len(e.Active) > 0 || e.Incomplete):
		return r.violated(forbidden(fmt.Sprintf("got its name and table by a rename from %q", from.name), "load"), to.name, dst)
	case !was:
		if b, found := r.renamedTables(e); found {
			b.what = fmt.Sprintf("was renamed from %q and %s", from.name, b.what)
			return r.violated(b, to.name, dst)
		}
	case !is && r.holds(e):
		return r.violated(breach{
			what:  "was renamed to " + describeRename(from, to) + ", out of the rule's reach",
			found: string(to.name), wanted: wantedStay + r.devices.describe(nil),
			advice: "Rename it back, or set allow_rename_away on the rule if this was meant.",
		}, from.name, dst)
	}
	return dst
}

func (r *rule) renamedTables(e *Event) (breach, bool) {
	b, found := r.table(e.Active, e.Incomplete)
	for i := 0; !found && i < len(e.Active); i++ {
		if endsTable(e.Active, i) {
			b, found = r.size(e.Active[i].Index + 1)
		}
	}
	return b, found
}

// endsTable takes rows that hold one table after another. Each ends where the index stops rising.
func endsTable(rows []decode.Target, i int) bool {
	return i+1 == len(rows) || rows[i+1].Index <= rows[i].Index
}

// holds reports whether a device would shed a lasting duty by leaving the selector.
func (r *rule) holds(e *Event) bool {
	if r.allowRenameAway || !r.constrainsTables() && r.forbid&^opLoad == 0 && r.restsOn == 0 {
		return false
	}
	return r.targetType == nil || e.Incomplete || r.hasType(e.Active)
}

func (r *rule) hasType(rows []decode.Target) bool {
	for i := range rows {
		if len(rows[i].Name) > 0 && r.targetType.accepts(rows[i].Name) {
			return true
		}
	}
	return false
}

func (r *rule) constrainsTables() bool { return r.shapes != nil || r.numTargets != nil }

// table returns the first thing wrong with a table's rows.
func (r *rule) table(rows []decode.Target, incomplete bool) (breach, bool) {
	for i := 0; r.shapes != nil && i < len(rows); i++ {
		row := &rows[i]
		nameless := len(row.Name) == 0
		if nameless && r.allowUnmeasured || r.targetType != nil && (nameless || !r.targetType.accepts(row.Name)) {
			continue
		}
		if c := mismatch(r.shapes, row); c != nil {
			return c.explain(row), true
		}
	}
	if incomplete && r.constrainsTables() && !r.allowUnmeasured {
		return unloggedTable, true
	}
	return breach{}, false
}

func (r *rule) size(targets uint32) (breach, bool) {
	if acceptsNumber(r.numTargets, uint64(targets)) {
		return breach{}, false
	}
	return wrongNumber("num_targets", targets, r.numTargets), true
}

func wrongNumber(key string, n uint32, want matcher) breach {
	found := strconv.FormatUint(uint64(n), 10)
	return breach{what: "has " + key + " " + found, found: found, wanted: key + " " + want.String(), advice: adviceRestore}
}

func describeRename(from, to identity) string {
	if bytes.Equal(from.uuid, to.uuid) {
		return fmt.Sprintf("%q", to.name)
	}
	return fmt.Sprintf("%q with uuid %q", to.name, to.uuid)
}
