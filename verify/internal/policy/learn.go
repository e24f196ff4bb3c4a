package policy

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/imaflow/imaflow/decode"
	"github.com/imaflow/imaflow/verify/internal/device"
)

// pinnedAttributes set a target's behaviour and stay the same from boot to boot and host to host.
// Device numbers, offsets, sizes, uuids and status do not.
var pinnedAttributes = map[string][]string{
	"verity":    {"root_digest", "verity_algorithm", "verity_mode", "ignore_zero_blocks", "check_at_most_once"},
	"crypt":     {"cipher_string", "key_size", "integrity_tag_size", "allow_discards"},
	"integrity": {"mode", "tag_size"},
	"raid":      {"raid_type", "raid_disks"},
	"mirror":    {"nr_mirrors"},
	"striped":   {"stripes"},
}

// Learner writes a policy from the events of one known-good log. It serves one goroutine.
type Learner struct {
	policy  *Policy
	history map[string]*history
	// flagged holds, for each built-in rule, the names of the devices that break it.
	flagged map[string]map[string]bool
	// renames links each name to those it was changed to or from.
	renames map[string][]string
}

// history is what happened under one device name.
type history struct {
	// shapes maps each kind of row, as YAML lines, to the indexes it was seen at.
	shapes                            map[string]map[uint32]bool
	protections                       device.Protections
	unmeasured, reloaded, renamedAway bool
}

// NewLearner returns a Learner that has seen nothing.
func NewLearner() *Learner {
	l := &Learner{
		policy: newPolicy(), history: make(map[string]*history),
		flagged: make(map[string]map[string]bool), renames: make(map[string][]string),
	}
	l.policy.learner = l
	l.policy.seal()
	return l
}

// Policy returns the built-in rules. The Learner sees every event that they judge.
func (l *Learner) Policy() *Policy { return l.policy }

func (l *Learner) historyOf(name string) *history {
	h := l.history[name]
	if h == nil {
		h = &history{shapes: make(map[string]map[uint32]bool)}
		l.history[name] = h
	}
	return h
}

func (l *Learner) observe(e *Event, findings []Finding) {
	for _, f := range findings {
		if l.flagged[f.Kind] == nil {
			l.flagged[f.Kind] = make(map[string]bool)
		}
		l.flagged[f.Kind][f.Device] = true
	}
	from := string(e.Name)
	h := l.historyOf(from)
	h.reloaded = h.reloaded || e.Reload
	for _, other := range e.Others {
		name := string(other.Name)
		l.historyOf(name).add(e.tables(), e.Incomplete)
		if !slices.Contains(l.renames[from], name) {
			l.renames[from] = append(l.renames[from], name)
		}
	}
	if e.DM.Kind != decode.Rename {
		h.add(e.DM.Targets, e.Incomplete)
	} else if to := string(e.after().name); to != from {
		h.renamedAway = true
		l.historyOf(to).add(e.Active, e.Incomplete)
		l.renames[from], l.renames[to] = append(l.renames[from], to), append(l.renames[to], from)
	}
}

func (h *history) add(rows []decode.Target, incomplete bool) {
	h.unmeasured = h.unmeasured || incomplete
	h.protections |= protectionsIn(rows)
	for i := range rows {
		if len(rows[i].Name) == 0 {
			h.unmeasured = true
			continue
		}
		lines := pin(&rows[i])
		if h.shapes[lines] == nil {
			h.shapes[lines] = make(map[uint32]bool)
		}
		h.shapes[lines][rows[i].Index] = true
	}
}

// pin describes a row as lines of YAML.
func pin(row *decode.Target) string {
	target := string(row.Name)
	lines := []string{"type: " + yamlWord(target, knownTypes)}
	for _, key := range pinnedAttributes[target] {
		var values []string
		for _, a := range row.Attrs {
			if string(a.Key) == key {
				values = append(values, yamlWord(string(a.Value), knownValues[key]))
			}
		}
		if values != nil {
			lines = append(lines, key+": "+yamlList(values))
		} else if key == "verity_mode" && !row.Truncated {
			lines = append(lines, key+": {unset: true}")
		}
	}
	return strings.Join(lines, "\n")
}

// Write returns the policy as YAML. devices is the host's state at the end of the log.
func (l *Learner) Write(devices []device.View) ([]byte, error) {
	byName, mayBeNamed := make(map[string][]device.View), make(map[string][]*device.View)
	for i := range devices {
		d := &devices[i]
		name := string(identityOf(d).name)
		for _, alias := range slices.Concat([]string{name}, d.OtherNames, d.Names) {
			mayBeNamed[alias] = append(mayBeNamed[alias], d)
		}
		if d.Present {
			byName[name] = append(byName[name], *d)
			for _, t := range liveTables(d) {
				l.historyOf(name).add(rowsOf(t), !t.Complete)
			}
		}
	}
	var w policyWriter
	w.header()
	w.exemptions(l.exemptions())
	stacks := newStacks(devices)
	for _, name := range slices.Sorted(maps.Keys(l.history)) {
		// A plain device that came and went, such as a snapshot, says nothing of how the host should be.
		if h := l.history[name]; name != "" && (byName[name] != nil || h.protections != 0) {
			probe := &rule{devices: selector{name: exact(name)}}
			required := len(probe.missing(byName[name], nil)) == 0
			var restsOn device.Protections
			if required && h.protections == 0 {
				restsOn = stacks.foundation(probe, mayBeNamed[name])
			}
			w.rule(name, h, required, restsOn)
		}
	}
	text := []byte(w.String())
	if _, err := Parse(text); err != nil {
		return nil, fmt.Errorf("this log's devices do not make a valid policy: %w", err)
	}
	return text, nil
}

// foundation returns a protection that every device the rule covers rests on, if there is one.
func (s *stacks) foundation(r *rule, devices []*device.View) device.Protections {
	candidates := []device.Protections{device.Crypt, device.Verity, device.Integrity}
	for i := 0; i < len(devices) && len(candidates) > 0; i++ {
		if d := devices[i]; r.mayCover(d) {
			candidates = slices.DeleteFunc(candidates, func(p device.Protections) bool { return s.deviceGap(d, p, !d.Present, 0) != "" })
		}
	}
	if len(candidates) == 0 {
		return 0
	}
	return candidates[0]
}

// exemptions returns the flagged names of each built-in rule with all their other names,
// because a rename into or out of an exemption is itself judged.
func (l *Learner) exemptions() map[string][]string {
	all := make(map[string][]string)
	for kind, flagged := range l.flagged {
		seen := maps.Clone(flagged)
		names := slices.Collect(maps.Keys(flagged))
		for i := 0; i < len(names); i++ {
			for _, other := range l.renames[names[i]] {
				if !seen[other] {
					seen[other], names = true, append(names, other)
				}
			}
		}
		slices.Sort(names)
		all[kind] = names
	}
	return all
}
