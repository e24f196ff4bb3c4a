package read

import (
	"cmp"
	"strings"
)

// Label is a name and a value from the inventory.
type Label struct{ Name, Value string }

// Filter selects hosts. An empty field selects all.
type Filter struct {
	// Search is a part of the host id, in any case.
	Search  string
	Labels  []Label
	Verdict string
	// Kind, Rule and Severity describe a finding that is not resolved.
	Kind, Rule, Severity string
}

// conditions are a Filter in SQL, on the view verdicts. Each is empty if it selects all.
type conditions struct{ search, labels, verdict, finding string }

func (f Filter) conditions(b *batch) (c conditions) {
	equals := func(column, value string) string {
		if value == "" {
			return ""
		}
		return column + " = " + b.text(value)
	}
	if f.Search != "" {
		c.search = "positionCaseInsensitiveUTF8(host, " + b.text(f.Search) + ") > 0"
	}
	for _, l := range f.Labels {
		c.labels = and(c.labels, "labels["+b.text(strings.ToLower(l.Name))+"] = "+b.text(l.Value))
	}
	c.verdict = equals(trustSQL, f.Verdict)
	if cause := and(equals("kind", f.Kind), equals("rule", f.Rule), equals("severity", f.Severity)); cause != "" {
		c.finding = hostIn("findings", and("state != 'resolved'", cause))
	}
	return c
}

// and joins the conditions that are not empty.
func and(conditions ...string) (joined string) {
	for _, c := range conditions {
		if joined != "" && c != "" {
			joined += " AND "
		}
		joined += c
	}
	return joined
}

// where is and for a place that needs a condition.
func where(conditions ...string) string { return cmp.Or(and(conditions...), "true") }

func hostIn(view, condition string) string {
	if condition == "" {
		return ""
	}
	return "host IN (SELECT host FROM " + view + " WHERE " + condition + ")"
}
