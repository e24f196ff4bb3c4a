package policy

import (
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"
)

// Host is what a rule can know of a host before it reads the host's log.
type Host struct {
	ID string
	// Labels come from the inventory, with their names in lower case.
	Labels map[string]string
}

// Hosts is the selector that the rules of every section share. Its zero value selects every host.
type Hosts struct {
	ids    matcher
	labels []labelMatcher
}

// labelKey is what messages call a label's value.
const labelKey = "the label"

type labelMatcher struct {
	name string
	want matcher
}

// All reports whether the rule has no selector.
func (s Hosts) All() bool { return s.ids == nil && s.labels == nil }

// Selects reports whether the id and every label match. A label that the host lacks is empty text.
func (s Hosts) Selects(h Host) bool {
	for _, l := range s.labels {
		if !l.want.accepts([]byte(h.Labels[l.name])) {
			return false
		}
	}
	return allows(s.ids, []byte(h.ID))
}

// LabelNames returns the labels that the policy's selectors read, sorted.
func (p *Policy) LabelNames() []string {
	var names []string
	for _, s := range p.selectors {
		for _, l := range s.labels {
			names = append(names, l.name)
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// SelectsHosts reports whether a verdict can depend on the host's id.
func (p *Policy) SelectsHosts() bool {
	return slices.ContainsFunc(p.selectors, func(s Hosts) bool { return s.ids != nil })
}

// hosts reads the keys "hosts" and "labels" of a rule or an exemption.
func (r *reader) hosts(f map[string]*yaml.Node) Hosts {
	s := Hosts{ids: r.selector(f["hosts"], "hosts")}
	if n := f["labels"]; n != nil {
		if n.Kind == yaml.MappingNode && len(n.Content) == 0 {
			r.failf(n, "labels is empty: leave it out to select every host")
		}
		seen := make(map[string]bool)
		for _, e := range r.entries(n, "labels, such as {env: prod},") {
			name := strings.ToLower(e.key.Value)
			if seen[name] {
				r.failf(e.key, "label %.80q is given twice: label names ignore case", name)
			}
			seen[name] = true
			s.labels = append(s.labels, labelMatcher{name, r.selector(e.value, labelKey)})
		}
	}
	if !s.All() {
		r.selectors = append(r.selectors, s)
	}
	return s
}
