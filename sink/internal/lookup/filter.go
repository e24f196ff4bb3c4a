package lookup

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/imaflow/imaflow/sink/internal/reader"
	"github.com/imaflow/imaflow/verify"
)

const maxLabels = 32

// Filter selects hosts. Each field that is set narrows the selection.
type Filter struct {
	// Verdicts selects the hosts with any of them.
	Verdicts []verify.Trust
	// Labels are NAME=VALUE, and a host must have them all. Names ignore case. An empty value selects
	// the hosts without that label.
	Labels []string
	// Kind selects the hosts with an open or waived finding of that kind.
	Kind string
	// Prefix selects the hosts whose id starts with it.
	Prefix string
}

// Check says what is wrong with the filter.
func (f *Filter) Check() error {
	for _, verdict := range f.Verdicts {
		if !slices.Contains(worstFirst, verdict) {
			return fmt.Errorf("%q is not a verdict: they are trusted, untrusted and unknown", verdict)
		}
	}
	if len(f.Labels) > maxLabels {
		return fmt.Errorf("give at most %d labels", maxLabels)
	}
	for _, label := range f.Labels {
		if name, _, found := strings.Cut(label, "="); !found || strings.TrimSpace(name) == "" {
			return fmt.Errorf("the label %q is not NAME=VALUE", label)
		}
	}
	return nil
}

// where returns an SQL condition on the view verdicts. What callers chose is only in its parameters.
func (f *Filter) where() (string, reader.Params) {
	conditions, params := []string{"true"}, reader.Params{}
	param := func(value string) string {
		name := "p" + strconv.Itoa(len(params))
		params[name] = value
		return "{" + name + ":String}"
	}
	if len(f.Verdicts) > 0 {
		var choices []string
		for _, verdict := range worstFirst {
			if slices.Contains(f.Verdicts, verdict) {
				choices = append(choices, "verdict = "+param(string(verdict)))
			}
		}
		if slices.Contains(f.Verdicts, verify.Unknown) {
			// These have expired by this machine's clock, if not yet by the server's.
			choices = append(choices, "verdict = 'trusted' AND toUnixTimestamp64Milli(valid_until) <= "+strconv.FormatInt(now().UnixMilli(), 10))
		}
		conditions = append(conditions, "("+strings.Join(choices, " OR ")+")")
	}
	for _, label := range f.Labels {
		name, value, _ := strings.Cut(label, "=")
		conditions = append(conditions, "labels["+param(strings.ToLower(strings.TrimSpace(name)))+"] = "+param(value))
	}
	if f.Kind != "" {
		conditions = append(conditions, "arrayExists(item -> JSONExtractString(item, 'kind') = "+param(f.Kind)+", JSONExtractArrayRaw(findings))")
	}
	if f.Prefix != "" {
		conditions = append(conditions, "startsWith(host, "+param(f.Prefix)+")")
	}
	return strings.Join(conditions, " AND "), params
}

// keep drops the verdicts that the filter selected, but that have expired since.
func (f *Filter) keep(verdicts []verify.Verdict) []verify.Verdict {
	return slices.DeleteFunc(verdicts, func(v verify.Verdict) bool { return len(f.Verdicts) > 0 && !slices.Contains(f.Verdicts, v.Verdict) })
}
