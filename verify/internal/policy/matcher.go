package policy

import (
	"bytes"
	"fmt"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// matcher tests one value. String completes the phrase "wants KEY ...".
type matcher interface {
	accepts(value []byte) bool
	fmt.Stringer
}

// allows treats a matcher that was left out as accepting everything.
func allows(m matcher, value []byte) bool { return m == nil || m.accepts(value) }

type exact string

func (m exact) accepts(value []byte) bool { return string(value) == string(m) }
func (m exact) String() string            { return strconv.Quote(string(m)) }

// valueSet holds literal values, in lower case if it ignores case.
type valueSet struct {
	values     []string
	index      map[string]struct{}
	ignoreCase bool
}

func newValueSet(values []string, ignoreCase bool) matcher {
	if len(values) == 1 && !ignoreCase {
		return exact(values[0])
	}
	set := &valueSet{index: make(map[string]struct{}, len(values)), ignoreCase: ignoreCase}
	for _, v := range values {
		if ignoreCase {
			v = strings.ToLower(v)
		}
		if _, repeated := set.index[v]; !repeated {
			set.values, set.index[v] = append(set.values, v), struct{}{}
		}
	}
	return set
}

func (m *valueSet) accepts(value []byte) bool {
	_, ok := m.index[string(value)]
	if !ok && m.ignoreCase {
		// The kernel writes lower case, so only a mismatch pays for this.
		_, ok = m.index[string(bytes.ToLower(value))]
	}
	return ok
}

func (m *valueSet) String() string {
	quoted := make([]string, len(m.values))
	for i := range min(len(quoted), listItemsShown) {
		quoted[i] = strconv.Quote(m.values[i])
	}
	return joinSome(quoted, " or ")
}

// literals returns the values of a matcher that is nothing but a list of them.
func literals(m matcher) []string {
	switch m := m.(type) {
	case exact:
		return []string{string(m)}
	case *valueSet:
		return m.values
	}
	return nil
}

// wildcard holds the text around each *, so it has at least two parts.
type wildcard [][]byte

func newWildcard(text string) wildcard { return bytes.Split([]byte(text), []byte("*")) }

func (m wildcard) accepts(value []byte) bool {
	value, ok := bytes.CutPrefix(value, m[0])
	for _, part := range m[1 : len(m)-1] {
		if !ok {
			return false
		}
		_, value, ok = bytes.Cut(value, part)
	}
	return ok && bytes.HasSuffix(value, m[len(m)-1])
}

func (m wildcard) String() string { return fmt.Sprintf("like %q", bytes.Join(m, []byte("*"))) }

type pattern struct {
	anchored *regexp.Regexp
	source   string
}

func (m *pattern) accepts(value []byte) bool { return m.anchored.Match(value) }
func (m *pattern) String() string            { return fmt.Sprintf("matching %#.200q", m.source) }

type numberRange struct{ low, high uint64 }

func (m numberRange) accepts(value []byte) bool {
	n, ok := parseNumber(value)
	return ok && m.contains(n)
}

func (m numberRange) contains(n uint64) bool { return m.low <= n && n <= m.high }

func (m numberRange) String() string {
	switch {
	case m.low == m.high:
		return strconv.FormatUint(m.low, 10)
	case m.high == math.MaxUint64:
		return fmt.Sprintf("at least %d", m.low)
	case m.low == 0:
		return fmt.Sprintf("at most %d", m.high)
	}
	return fmt.Sprintf("from %d to %d", m.low, m.high)
}

func parseNumber(text []byte) (n uint64, ok bool) {
	for _, c := range text {
		digit := uint64(c - '0')
		if digit > 9 || n > (math.MaxUint64-digit)/10 {
			return 0, false
		}
		n = n*10 + digit
	}
	return n, len(text) > 0
}

// truth accepts any spelling of one boolean.
type truth bool

func (m truth) accepts(value []byte) bool {
	b, ok := parseTruth(value)
	return ok && b == bool(m)
}

func (m truth) String() string {
	if m {
		return "y"
	}
	return "n"
}

func parseTruth(text []byte) (value, ok bool) {
	var lower [len("false")]byte
	if len(text) > len(lower) {
		return false, false
	}
	for i, c := range text {
		if 'A' <= c && c <= 'Z' {
			c += 'a' - 'A'
		}
		lower[i] = c
	}
	switch string(lower[:len(text)]) {
	case "y", "yes", "t", "true", "on", "1":
		return true, true
	case "n", "no", "f", "false", "off", "0":
		return false, true
	}
	return false, false
}

type negation struct{ matcher }

func (m negation) accepts(value []byte) bool { return !m.matcher.accepts(value) }
func (m negation) String() string            { return "other than (" + m.matcher.String() + ")" }

// unset accepts no value: it asks that a whole row leaves an optional attribute out.
type unset struct{}

func (unset) accepts([]byte) bool { return false }
func (unset) String() string      { return "unset" }

func acceptsUnset(m matcher) bool {
	if list, ok := m.(anyOf); ok {
		return slices.ContainsFunc(list, acceptsUnset)
	}
	_, ok := m.(unset)
	return ok
}

type anyOf []matcher

func (m anyOf) accepts(value []byte) bool {
	for _, one := range m {
		if one.accepts(value) {
			return true
		}
	}
	return false
}

func (m anyOf) String() string { return describeAll(m, " or ") }

type allOf []matcher

func (m allOf) accepts(value []byte) bool {
	for _, one := range m {
		if !one.accepts(value) {
			return false
		}
	}
	return true
}

func (m allOf) String() string { return describeAll(m, " and ") }

func describeAll(list []matcher, separator string) string {
	texts := make([]string, len(list))
	for i := range min(len(list), listItemsShown) {
		texts[i] = list[i].String()
	}
	return joinSome(texts, separator)
}

// acceptsNumber matches a number that was decoded, without allocating where it can.
func acceptsNumber(m matcher, n uint64) bool {
	switch m := m.(type) {
	case nil:
		return true
	case numberRange:
		return m.contains(n)
	case anyOf:
		for _, one := range m {
			if acceptsNumber(one, n) {
				return true
			}
		}
		return false
	}
	return m.accepts(strconv.AppendUint(nil, n, 10))
}
