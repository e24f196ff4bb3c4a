package policy

import (
	"encoding/base64"
	"errors"
	"fmt"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"
)

const maxErrors = 10

// reader turns a document into a policy. It collects errors, so that one run shows several.
type reader struct {
	errs     []error
	warnings []string
	// extraAttributes and extraTypes are the names that the policy declares for newer kernels.
	extraAttributes, extraTypes map[string]bool
	patterns                    map[string]*pattern
	patternSize                 int
	selectors                   []Hosts
	others                      []Section
	open                        Opener
	// fileSums holds the SHA-256 of each named file, since those are part of the policy.
	fileSums []byte
}

func (r *reader) failf(at *yaml.Node, format string, args ...any) {
	if !r.full() {
		r.errs = append(r.errs, fmt.Errorf("line %d: %s", at.Line, fmt.Sprintf(format, args...)))
	}
}

func (r *reader) full() bool { return len(r.errs) >= maxErrors }
func (r *reader) err() error { return errors.Join(r.errs...) }

// unknown reports a word that is none of the known ones, with the likeliest of them.
func (r *reader) unknown(at *yaml.Node, what string, known []string, otherwise string) {
	if r.full() {
		return
	}
	if near := nearest(at.Value, known); near != "" {
		otherwise = fmt.Sprintf("did you mean %q?", near)
	} else if otherwise == "" {
		otherwise = "use one of " + strings.Join(known, ", ")
	}
	r.failf(at, "unknown %s %.80q: %s", what, at.Value, otherwise)
}

func isNull(n *yaml.Node) bool { return n.Kind == yaml.ScalarNode && n.ShortTag() == "!!null" }

type entry struct{ key, value *yaml.Node }

// entries returns a mapping's entries in order, followed by those it merges in with <<.
func (r *reader) entries(n *yaml.Node, what string) []entry {
	if n.Kind != yaml.MappingNode {
		r.failf(n, "%s must be a mapping of keys to values", what)
		return nil
	}
	var own, merged []entry
	lines := make(map[string]int)
	for i := 0; i+1 < len(n.Content); i += 2 {
		key, value := n.Content[i], n.Content[i+1]
		switch first, repeated := lines[key.Value]; {
		case key.Kind != yaml.ScalarNode:
			r.failf(key, "a key must be a plain word")
		case key.ShortTag() == "!!merge":
			for _, source := range items(value) {
				merged = append(merged, r.entries(source, "what << merges")...)
			}
		case repeated:
			r.failf(key, "key %.80q is already given on line %d", key.Value, first)
		default:
			own, lines[key.Value] = append(own, entry{key, value}), key.Line
		}
	}
	for _, e := range merged {
		if _, overridden := lines[e.key.Value]; !overridden {
			own, lines[e.key.Value] = append(own, e), e.key.Line
		}
	}
	return own
}

// fields returns a mapping's values by key, and refuses keys that are not listed.
func (r *reader) fields(n *yaml.Node, what string, keys ...string) map[string]*yaml.Node {
	fields := make(map[string]*yaml.Node)
	for _, e := range r.entries(n, what) {
		if slices.Contains(keys, e.key.Value) {
			fields[e.key.Value] = e.value
		} else if _, isAttribute := lookUpAttribute(e.key.Value); isAttribute && slices.Contains(keys, "rests_on") {
			r.failf(e.key, "%q describes a target: put it under targets", e.key.Value)
		} else {
			r.unknown(e.key, "key", keys, "")
		}
	}
	return fields
}

// items lets one value stand for a list of one.
func items(n *yaml.Node) []*yaml.Node {
	switch {
	case n == nil:
		return nil
	case n.Kind == yaml.SequenceNode:
		return n.Content
	}
	return []*yaml.Node{n}
}

func child(n *yaml.Node, key string) *yaml.Node {
	for i := 0; n != nil && n.Kind == yaml.MappingNode && i+1 < len(n.Content); i += 2 {
		if n.Content[i].Value == key {
			return n.Content[i+1]
		}
	}
	return nil
}

// text returns a scalar as it was typed, so that YAML cannot take 0012 or 1e10 for a number.
func (r *reader) text(n *yaml.Node, what string) (string, bool) {
	switch {
	case n.Kind != yaml.ScalarNode:
		r.failf(n, "%s must be a single value", what)
	case isNull(n):
		r.failf(n, "%s has no value", what)
	case n.Tag == "!!binary":
		raw, err := base64.StdEncoding.DecodeString(n.Value)
		if err == nil {
			return string(raw), true
		}
		r.failf(n, "%s is not valid base64", what)
	case strings.HasPrefix(n.Tag, "!") && !strings.HasPrefix(n.Tag, "!!"):
		r.failf(n, "%s starts with !, which YAML takes for a tag: to negate, write {not: VALUE}", what)
	case n.Style == 0 && strings.IndexAny(n.Value, "“”‘’„") == 0:
		r.failf(n, `%s is in typographic quotes: use " or '`, what)
	case n.Style == 0 && strings.ContainsAny(n.Value, invisible):
		r.failf(n, "%s has a no-break or zero-width space: type it again, or quote it if that is meant", what)
	default:
		return n.Value, true
	}
	return "", false
}

// boolean, number and choice give the zero value for a key that was left out.
func (r *reader) boolean(n *yaml.Node, what string) bool {
	if n == nil {
		return false
	}
	text, ok := r.text(n, what)
	value, valid := parseTruth([]byte(text))
	if ok && !valid {
		r.failf(n, "%s must be true or false, not %.80q", what, text)
	}
	return value
}

func (r *reader) number(n *yaml.Node, what string) uint64 {
	if n == nil {
		return 0
	}
	text, ok := r.text(n, what)
	value, valid := parseNumber([]byte(text))
	if ok && !valid {
		r.failf(n, "%s must be a whole number in decimal, not %.80q", what, text)
	}
	return value
}

func (r *reader) choice(n *yaml.Node, what string, choices []string) string {
	if n == nil {
		return ""
	}
	text, ok := r.text(n, what)
	if text = strings.ToLower(text); slices.Contains(choices, text) {
		return text
	}
	if ok {
		r.unknown(n, what, choices, "")
	}
	return ""
}

// choices returns a bit for each of the listed words that n names.
func (r *reader) choices(n *yaml.Node, what string, choices []string) (set uint8) {
	for _, item := range items(n) {
		if i := slices.Index(choices, r.choice(item, what, choices)); i >= 0 {
			set |= 1 << i
		}
	}
	return set
}

// nearest returns the known word that word is most likely a slip for, if any.
func nearest(word string, known []string) (best string) {
	if len(word) > 80 {
		return ""
	}
	word = strings.ToLower(word)
	limit := max(2, len(word)/3) + 1
	for _, k := range known {
		d := editDistance(word, k)
		if len(word) > 3 && (strings.HasPrefix(k, word) || strings.HasSuffix(k, word)) {
			d = min(d, 2)
		}
		if d < limit && d < len(k) {
			best, limit = k, d
		}
	}
	return best
}

func editDistance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0]++
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
