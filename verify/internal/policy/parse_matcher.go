package policy

import (
	"cmp"
	"maps"
	"math"
	"regexp"
	"regexp/syntax"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"
)

const (
	maxPatternLength = 16 << 10
	// maxPatternSize bounds the instructions of all patterns together: x{1000} is short but large.
	maxPatternSize = 500_000
)

var operators = []string{"pattern", "min", "max", "not", "exact", "unset"}

// shape reads the constraints on a row. selected is the rule's type selector, if it has one.
func (r *reader) shape(n *yaml.Node, selected matcher) shape {
	if n.Kind == yaml.MappingNode && len(n.Content) == 0 {
		r.failf(n, "targets is empty")
	}
	var s shape
	entries := r.entries(n, "targets")
	for _, e := range entries {
		if a, ok := r.attribute(e.key); ok {
			c := newConstraint(e.key.Value, a.field, r.value(e.value, e.key.Value, a.kind, a.field == fieldAttribute))
			if s = append(s, c); a.field == fieldType {
				selected = c.want
			}
		}
	}
	if types := literals(selected); types != nil {
		for _, e := range entries {
			r.checkBelongs(e.key, types)
		}
	}
	return s.typeFirst()
}

func (s shape) typeFirst() shape {
	slices.SortStableFunc(s, func(a, b constraint) int { return cmp.Compare(min(a.field, 1), min(b.field, 1)) })
	return s
}

func (r *reader) attribute(key *yaml.Node) (attribute, bool) {
	if a, ok := lookUpAttribute(key.Value); ok {
		return a, true
	}
	if r.extraAttributes[key.Value] {
		return attribute{field: fieldAttribute}, true
	}
	if !r.full() {
		r.unknown(key, "attribute", slices.Sorted(maps.Keys(knownAttributes)), "if a newer kernel measures it, list it under extra_attributes")
	}
	return attribute{}, false
}

// checkBelongs refuses an attribute that none of the types has, since no row could meet it.
func (r *reader) checkBelongs(key *yaml.Node, types []string) {
	a, _ := lookUpAttribute(key.Value)
	if a.types != nil && !r.extraAttributes[key.Value] &&
		!slices.ContainsFunc(types, func(t string) bool { return slices.Contains(a.types, t) || !slices.Contains(knownTypes, t) }) {
		r.failf(key, "the kernel measures %s for %s targets, not for %s", key.Value, strings.Join(a.types, " and "), joinSome(types, " or "))
	}
}

// matcher returns nil for a key that was left out.
func (r *reader) matcher(n *yaml.Node, what string, kind valueKind) matcher {
	if n == nil {
		return nil
	}
	return r.value(n, what, kind, false)
}

// value reads one value, a mapping of operators, or a list of either. optional permits unset.
func (r *reader) value(n *yaml.Node, what string, kind valueKind, optional bool) matcher {
	var options anyOf
	var plain []string
	for _, item := range items(n) {
		if item.Kind == yaml.MappingNode {
			options = append(options, r.operators(item, what, kind, optional))
			continue
		}
		if item.Kind == yaml.SequenceNode {
			options = append(options, r.value(item, what, kind, optional))
			continue
		}
		switch text, ok := r.text(item, what); {
		case !ok:
		case kind == numberValue:
			number := r.number(item, what)
			options = append(options, numberRange{number, number})
		case kind == flagValue:
			options = append(options, truth(r.boolean(item, what)))
		case kind != digestValue && strings.Contains(text, "*"):
			options = append(options, newWildcard(text))
		default:
			r.checkLiteral(item, what, text, kind)
			plain = append(plain, text)
		}
	}
	if n.Kind == yaml.SequenceNode && len(n.Content) == 0 {
		r.failf(n, "%s is an empty list, which nothing can match", what)
	}
	return options.with(plain, kind == digestValue)
}

// with adds literal values, and gathers all of them into one set.
func (m anyOf) with(plain []string, ignoreCase bool) matcher {
	var rest anyOf
	for _, option := range m {
		if values := literals(option); values != nil {
			plain = append(plain, values...)
		} else {
			rest = append(rest, option)
		}
	}
	if plain != nil {
		rest = slices.Insert(rest, 0, newValueSet(plain, ignoreCase))
	}
	if len(rest) == 1 {
		return rest[0]
	}
	return rest
}

func (r *reader) checkLiteral(n *yaml.Node, what, text string, kind valueKind) {
	switch {
	case kind == digestValue && (what != "salt" || text != "-") &&
		(text == "" || len(text)%2 != 0 || strings.Trim(text, "0123456789abcdefABCDEF") != ""):
		r.failf(n, "%s must be pairs of hex digits with no prefix, not %.140q", what, text)
	case knownValues[what] != nil && !slices.Contains(knownValues[what], text):
		r.unknown(n, what, knownValues[what], "use "+strings.Join(knownValues[what], ", ")+", or {exact: VALUE} for a newer kernel's")
	case kind != typeValue || r.extraTypes[text] || slices.Contains(knownTypes, text):
	case slices.Contains(namelessTypes, text):
		r.failf(n, "the kernel does not name %s targets in the log, so no rule can ask for one: see allow_unmeasured", text)
	default:
		r.unknown(n, "target type", knownTypes, "if a newer kernel measures it, list it under extra_types")
	}
}

func (r *reader) operators(n *yaml.Node, what string, kind valueKind, optional bool) matcher {
	f := r.fields(n, what, operators...)
	if len(n.Content) == 0 {
		r.failf(n, "%s is empty: give a value, a list or one of %s", what, strings.Join(operators, ", "))
	}
	if f["unset"] != nil {
		if !optional || len(f) > 1 || !r.boolean(f["unset"], "unset") {
			r.failf(n, "write {unset: true} on its own, as an attribute's value or one item of its list")
		}
		return unset{}
	}
	var all allOf
	if f["exact"] != nil {
		text, _ := r.text(f["exact"], "exact")
		all = append(all, newValueSet([]string{text}, kind == digestValue))
	}
	if f["pattern"] != nil {
		// A newline in a name must not take it out of .*
		source, _ := r.text(f["pattern"], "pattern")
		all = append(all, r.pattern(f["pattern"], source, "(?s)"+caseFlag(kind)))
	}
	if f["min"] != nil || f["max"] != nil {
		bounds := numberRange{r.number(f["min"], "min"), math.MaxUint64}
		if f["max"] != nil {
			bounds.high = r.number(f["max"], "max")
		}
		if _, known := lookUpAttribute(what); kind != numberValue && (known || !optional) {
			r.failf(n, "%s is not a number, so it takes no min or max", what)
		} else if bounds.low > bounds.high {
			r.failf(n, "min is above max, so nothing can match")
		}
		all = append(all, bounds)
	}
	if f["not"] != nil {
		all = append(all, negation{r.value(f["not"], what, kind, false)})
	}
	if len(all) == 1 {
		return all[0]
	}
	return all
}

func caseFlag(kind valueKind) string {
	if kind == digestValue {
		return "(?i)"
	}
	return ""
}

// pattern compiles a regular expression that must match a whole value.
func (r *reader) pattern(at *yaml.Node, source, flags string) matcher {
	if p, ok := r.patterns[flags+"\x00"+source]; ok {
		return p
	}
	if r.full() || r.patternSize > maxPatternSize {
		return never{}
	}
	if len(source) > maxPatternLength {
		r.failf(at, "a pattern may have at most %d KiB: use a list", maxPatternLength>>10)
		return never{}
	}
	if !r.chargePattern(at, foldingCost(flags+source)) {
		return never{}
	}
	// Parsing it bare first keeps "a)|(b" from breaking out of the anchors.
	tree, err := syntax.Parse(source, syntax.Perl)
	var anchored *regexp.Regexp
	if err == nil {
		if !r.chargePattern(at, expandedSize(tree)) {
			return never{}
		}
		anchored, err = regexp.Compile(flags + `\A(?:` + source + `)\z`)
	}
	if err != nil {
		r.failf(at, "cannot run the pattern %.80q (%.120q): patterns use RE2 syntax, which has no lookaround, backreferences or possessive repeats",
			source, strings.TrimPrefix(err.Error(), "error parsing regexp: "))
		return never{}
	}
	p := &pattern{anchored, source}
	r.patterns[flags+"\x00"+source] = p
	return p
}

func (r *reader) chargePattern(at *yaml.Node, size int) bool {
	if r.patternSize += size; r.patternSize > maxPatternSize {
		r.failf(at, "the policy's patterns are too large together: use lists, or smaller repeat counts")
	}
	return r.patternSize <= maxPatternSize
}

var (
	ignoresCase = regexp.MustCompile(`\(\?[msU]*i`)
	wideRange   = regexp.MustCompile(`-(\\x\{|[^\x00-\x7f])`)
)

// foldingCost is charged before parsing, which walks every letter of a range that ignores case.
func foldingCost(source string) int {
	if !ignoresCase.MatchString(source) {
		return 0
	}
	return len(wideRange.FindAllStringIndex(source, -1)) * maxPatternSize / 50
}

func expandedSize(re *syntax.Regexp) int {
	size := 1 + len(re.Rune)
	for _, sub := range re.Sub {
		size += expandedSize(sub)
	}
	if re.Op == syntax.OpRepeat {
		size *= max(re.Min, re.Max, 1)
	}
	return min(size, maxPatternSize+1)
}
