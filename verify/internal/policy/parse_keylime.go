package policy

import (
	"regexp"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"
)

func isKeylime(root *yaml.Node) bool {
	if rules := child(root, "rules"); rules != nil && rules.Kind == yaml.MappingNode && len(rules.Content) > 1 && child(rules.Content[1], "table_load") != nil {
		return true
	}
	return slices.ContainsFunc([]string{"match_on", "ima", "dm_policy", "digests"}, func(key string) bool { return child(root, key) != nil })
}

func (r *reader) keylime(root *yaml.Node) *keylimePolicy {
	n := root
	if child(root, "match_on") == nil && child(root, "rules") == nil {
		if n = child(child(root, "ima"), "dm_policy"); n == nil {
			n = child(root, "dm_policy")
		}
		if n == nil || isNull(n) {
			r.failf(root, "this Keylime runtime policy has no ima.dm_policy, which is the only part that imaflow reads")
			return nil
		}
	}
	f := r.allFields(n, "dm_policy", []string{"match_on", "rules"}, "version", "extra_attributes")
	if f == nil {
		return nil
	}
	r.extras(f)
	k := &keylimePolicy{byUUID: r.choice(f["match_on"], "match_on", []string{"name", "uuid"}) == "uuid"}
	entries := r.entries(f["rules"], "rules")
	if len(entries) > maxRules {
		r.failf(f["rules"], "a policy may have at most %d rules", maxRules)
		return nil
	}
	for _, e := range entries {
		k.rules = append(k.rules, r.keylimeRule(e, k.byUUID))
	}
	return k
}

// allFields returns nil unless every needed key is there: the format has no defaults.
func (r *reader) allFields(n *yaml.Node, what string, needed []string, optional ...string) map[string]*yaml.Node {
	errs := len(r.errs)
	f := r.fields(n, what, slices.Concat(needed, optional)...)
	missing := slices.DeleteFunc(slices.Clone(needed), func(key string) bool { return f[key] != nil })
	if len(missing) == 0 {
		return f
	}
	if len(r.errs) == errs {
		r.failf(n, "%s lacks %s: Keylime's format has no defaults", what, strings.Join(missing, ", "))
	}
	return nil
}

func (r *reader) keylimeRule(e entry, byUUID bool) *keylimeRule {
	f := r.allFields(e.value, "the rule", strings.Fields("required device_resume_required allow_clear device_remove device_rename table_load"))
	if f == nil {
		return nil
	}
	remove := r.allFields(f["device_remove"], "device_remove", []string{"allow_removal"})
	rename := r.allFields(f["device_rename"], "device_rename", []string{"valid_name", "valid_uuid"})
	load := r.allFields(f["table_load"], "table_load", strings.Fields("allow_multiple_loads name uuid major minor minor_count num_targets targets"))
	if remove == nil || rename == nil || load == nil {
		return nil
	}
	key := "name"
	if byUUID {
		key = "uuid"
	}
	if load[key].ShortTag() != "!!str" {
		r.failf(load[key], "%s must be a string, because match_on names it", key)
	}
	value := func(key string) matcher { return r.keylimeMatcher(load[key], key, textValue) }
	newValue := func(key string) matcher {
		m := r.keylimeMatcher(rename[key], key, textValue)
		if m == truth(false) {
			return never{}
		}
		return m
	}
	rule := &keylimeRule{
		name:           e.key.Value,
		required:       r.boolean(f["required"], "required"),
		resumeRequired: r.boolean(f["device_resume_required"], "device_resume_required"),
		allowClear:     r.boolean(f["allow_clear"], "allow_clear"),
		allowRemoval:   r.boolean(remove["allow_removal"], "allow_removal"),
		allowReloads:   r.boolean(load["allow_multiple_loads"], "allow_multiple_loads"),
		loaded:         selector{value("name"), value("uuid")},
		renamed:        selector{newValue("valid_name"), newValue("valid_uuid")},
		major:          value("major"),
		minor:          value("minor"),
		minorCount:     value("minor_count"),
		numTargets:     value("num_targets"),
	}
	if load["targets"].Kind != yaml.SequenceNode {
		r.failf(load["targets"], "targets must be a list")
		return nil
	}
	for _, item := range load["targets"].Content {
		rule.targets = append(rule.targets, r.keylimeShape(item))
	}
	return rule
}

func (r *reader) keylimeShape(n *yaml.Node) (s shape) {
	for _, e := range r.entries(n, "a target") {
		if a, ok := r.attribute(e.key); ok {
			if want := r.keylimeMatcher(e.value, e.key.Value, a.kind); want != nil {
				s = append(s, newConstraint(e.key.Value, a.field, want))
			}
		}
	}
	return s.typeFirst()
}

// keylimeMatcher goes by the value's JSON type. It returns nil for null, which accepts anything.
func (r *reader) keylimeMatcher(n *yaml.Node, what string, kind valueKind) matcher {
	switch n.ShortTag() {
	case "!!null":
		return nil
	case "!!bool":
		return truth(r.boolean(n, what))
	case "!!int":
		number := r.number(n, what)
		return numberRange{number, number}
	case "!!str":
		if regexp.QuoteMeta(n.Value) == n.Value {
			return newValueSet([]string{n.Value}, kind == digestValue)
		}
		source, foreign := fromPython(n.Value)
		if foreign != "" {
			r.failf(n, "cannot run the pattern %.80q: %s means something else in Python than in RE2, so write it another way", n.Value, foreign)
		}
		return r.pattern(n, source, caseFlag(kind))
	}
	r.failf(n, "%s must be null, a string, a whole number or a boolean", what)
	return nil
}

var repeatUpTo = regexp.MustCompile(`^\{,[0-9]*\}`)

// fromPython rewrites the forms that RE2 spells differently, and names any that it would misread.
func fromPython(source string) (rewritten, foreign string) {
	var out strings.Builder
	classStart := -1
	for i := 0; i < len(source); i++ {
		switch c, rest, inClass := source[i], source[i:], classStart >= 0; {
		case strings.HasPrefix(rest, `\Z`):
			out.WriteString(`\z`)
			i++
			continue
		case c == '\\' && len(rest) > 1:
			if strings.IndexByte("pPQEC", rest[1]) >= 0 {
				foreign = rest[:2]
			}
			out.WriteByte(c)
			i++
		case inClass && strings.HasPrefix(rest, "[:"):
			foreign = "[:"
		case inClass && c == ']' && i > classStart:
			classStart = -1
		case !inClass && strings.HasPrefix(rest, "[^"):
			classStart = i + 2
		case !inClass && c == '[':
			classStart = i + 1
		case !inClass && c == '{' && repeatUpTo.MatchString(rest):
			out.WriteString("{0")
			continue
		}
		out.WriteByte(source[i])
	}
	return out.String(), foreign
}
