package policy

import (
	"encoding/base64"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/imaflow/imaflow/verify/internal/device"
)

// policyWriter lays out a learned policy for a person to read and edit.
type policyWriter struct {
	strings.Builder
	ruleNames map[string]bool
}

func (w *policyWriter) linef(format string, args ...any) { fmt.Fprintf(w, format+"\n", args...) }

func (w *policyWriter) header() {
	w.linef("# Learned from one host's log, and applies to every host: read it before you rely on it.")
	w.linef("# Give a rule `hosts: \"web-*\"` to narrow it. Any value can become a list, such as")
	w.linef("# the old and the new root_digest during a rollout.")
	w.linef("version: %d", formatVersion)
}

func (w *policyWriter) exemptions(byKind map[string][]string) {
	if len(byKind) == 0 {
		return
	}
	w.linef("\n# REVIEW: these devices break built-in rules in the log. Delete each exemption you do not mean.\nbuiltin:")
	for _, kind := range slices.Sorted(maps.Keys(byKind)) {
		w.linef("  %s:\n    exempt:", kind)
		for _, name := range byKind[kind] {
			w.linef("      - devices: %s", yamlValue(name))
		}
	}
}

func (w *policyWriter) rule(name string, h *history, required bool, restsOn device.Protections) {
	if !required && len(h.shapes) == 0 {
		return
	}
	if w.ruleNames == nil {
		w.ruleNames = make(map[string]bool)
		w.linef("\nrules:")
	} else {
		w.linef("")
	}
	w.linef("  - name: %s\n    devices: %s", yamlScalar(w.ruleName(name)), yamlValue(name))
	if required {
		w.linef("    required: true")
	}
	if restsOn != 0 {
		w.linef("    rests_on: %s", joinProtections(restsOn, ""))
	}
	// Removal is never forbidden, because an orderly shutdown removes devices.
	if required && h.protections != 0 && !h.reloaded {
		w.linef("    forbid: [reload]")
	}
	if h.renamedAway {
		w.linef("    allow_rename_away: true")
	}
	if len(h.shapes) == 0 {
		w.linef("    # The kernel measures nothing about this device's targets.")
		return
	}
	if h.unmeasured {
		w.linef("    allow_unmeasured: true # the log does not describe every target")
	}
	w.targets(h)
}

func (w *policyWriter) targets(h *history) {
	w.linef("    targets:")
	several := false
	for _, indexes := range h.shapes {
		several = several || len(indexes) > 1 || !indexes[0]
	}
	for _, lines := range slices.Sorted(maps.Keys(h.shapes)) {
		if len(h.shapes) == 1 {
			w.linef("      %s", strings.ReplaceAll(lines, "\n", "\n      "))
			return
		}
		w.linef("      - %s", strings.ReplaceAll(lines, "\n", "\n        "))
		// Without positions, a plain row could take the place of a protected one.
		if several && h.protections != 0 {
			var indexes []string
			for _, index := range slices.Sorted(maps.Keys(h.shapes[lines])) {
				indexes = append(indexes, strconv.FormatUint(uint64(index), 10))
			}
			w.linef("        index: %s", yamlList(indexes))
		}
	}
}

var (
	plainScalar = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_.+-]*$`)
	oddInName   = regexp.MustCompile(`[^A-Za-z0-9_.+-]+`)
)

func (w *policyWriter) ruleName(deviceName string) string {
	stem := oddInName.ReplaceAllString(deviceName, "_")
	name := stem
	for n := 2; w.ruleNames[name]; n++ {
		name = fmt.Sprintf("%s-%d", stem, n)
	}
	w.ruleNames[name] = true
	return name
}

// yamlScalar writes any bytes as ASCII that reads back the same.
func yamlScalar(text string) string {
	switch {
	case !utf8.ValidString(text):
		return "!!binary " + base64.StdEncoding.EncodeToString([]byte(text))
	case plainScalar.MatchString(text) && !strings.EqualFold(text, "null"):
		return text
	}
	return strconv.QuoteToASCII(text)
}

// yamlValue writes a matcher for exactly this text.
func yamlValue(text string) string { return yamlWord(text, nil) }

// yamlWord is yamlValue for a key that takes only the known words, if any are listed, as plain values.
func yamlWord(text string, known []string) string {
	if strings.ContainsAny(text, "*/") || known != nil && !slices.Contains(known, text) {
		return "{exact: " + yamlScalar(text) + "}"
	}
	return yamlScalar(text)
}

func yamlList(values []string) string {
	if len(values) == 1 {
		return values[0]
	}
	return "[" + strings.Join(values, ", ") + "]"
}
