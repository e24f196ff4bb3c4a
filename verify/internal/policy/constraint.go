package policy

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/imaflow/imaflow/decode"
)

// field says where in a row a constraint looks.
type field uint8

const (
	fieldType field = iota
	fieldIndex
	fieldBegin
	fieldLen
	fieldVersion
	fieldAttribute
)

// constraint asks one thing of a row.
type constraint struct {
	key   string
	field field
	// family is set for a key such as stripe_*_status, which stands for every leg.
	family wildcard
	want   matcher
}

func newConstraint(key string, f field, want matcher) constraint {
	c := constraint{key: key, field: f, want: want}
	if strings.Contains(key, "*") {
		c.family = newWildcard(key)
	}
	return c
}

func (c *constraint) number(row *decode.Target) uint64 {
	switch c.field {
	case fieldIndex:
		return uint64(row.Index)
	case fieldBegin:
		return row.Begin
	default:
		return row.Len
	}
}

// test reports whether the row meets c. If not, culprit is the value at fault, or nil if there is none.
func (c *constraint) test(row *decode.Target) (ok bool, culprit []byte) {
	switch c.field {
	case fieldType:
		return len(row.Name) > 0 && c.want.accepts(row.Name), row.Name
	case fieldVersion:
		return len(row.Version) > 0 && c.want.accepts(row.Version), row.Version
	case fieldIndex, fieldBegin, fieldLen:
		return acceptsNumber(c.want, c.number(row)), nil
	}
	seen := false
	for i := range row.Attrs {
		if a := &row.Attrs[i]; c.names(a.Key) {
			if !c.want.accepts(a.Value) {
				return false, a.Value
			}
			if seen = true; c.family == nil {
				return true, nil
			}
		}
	}
	whole := len(row.Name) > 0 && !row.Truncated
	if seen {
		// A cut row may have had more legs.
		return whole, nil
	}
	return whole && acceptsUnset(c.want), nil
}

func (c *constraint) names(key []byte) bool {
	if c.family == nil {
		return string(key) == c.key
	}
	// The index keeps mirror_device_* from taking in mirror_device_0_status.
	last := c.family[len(c.family)-1]
	return c.family.accepts(key) && (len(last) > 0 || len(key) > 0 && key[len(key)-1]-'0' <= 9)
}

func (c *constraint) explain(row *decode.Target) breach {
	b := breach{wanted: c.key + " " + c.want.String(), advice: adviceRestore}
	_, culprit := c.test(row)
	switch {
	case c.field == fieldIndex || c.field == fieldBegin || c.field == fieldLen:
		b.found = strconv.FormatUint(c.number(row), 10)
		b.what = fmt.Sprintf("has %s %s in target %d", c.key, b.found, row.Index)
	case len(row.Name) == 0:
		b.found, b.advice = notMeasured, adviceUnmeasured
		b.what = fmt.Sprintf("has a target (%d) of a type that tells IMA nothing, so its %s is not measured", row.Index, c.key)
	case culprit != nil:
		b.found = string(culprit)
		b.what = fmt.Sprintf("has %s %q in target %d", c.key, culprit, row.Index)
	case row.Truncated:
		b.found, b.advice = notMeasured, adviceUnmeasured
		b.what = fmt.Sprintf("has a target (%d) whose record the kernel cut short, so its %s is not measured", row.Index, c.key)
	default:
		b.found = notMeasured
		b.what = fmt.Sprintf("has no %s measured in target %d, of type %q", c.key, row.Index, row.Name)
	}
	return b
}

// shape is the constraints on one row, the type first.
type shape []constraint

// met counts the constraints that hold before the first that does not.
func (s shape) met(row *decode.Target) int {
	for i := range s {
		if ok, _ := s[i].test(row); !ok {
			return i
		}
	}
	return len(s)
}

// mismatch returns nil if the row has one of the shapes, else what the nearest of them misses.
func mismatch(shapes []shape, row *decode.Target) *constraint {
	var nearest *constraint
	best := -1
	for _, s := range shapes {
		met := s.met(row)
		if met == len(s) {
			return nil
		}
		if met > best {
			best, nearest = met, &s[met]
		}
	}
	return nearest
}
