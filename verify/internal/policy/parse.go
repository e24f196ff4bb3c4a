package policy

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/imaflow/imaflow/verify/internal/device"
	"go.yaml.in/yaml/v3"
)

const (
	formatVersion = 1
	// maxRules bounds the work that each event costs.
	maxRules = 10_000
)

// Parse reads a YAML policy, or a Keylime dm_policy on its own or inside a runtime policy.
// Each line of an error names a line of the file.
func Parse(data []byte) (*Policy, error) { return ParseWith(data, nil) }

// ParseWith is Parse for a policy that may have the given sections, and may name files.
func ParseWith(data []byte, open Opener, sections ...Section) (*Policy, error) {
	if len(data) > MaxSize {
		return nil, fmt.Errorf("a policy may have at most %d MiB", MaxSize>>20)
	}
	text, err := plainText(data)
	if err != nil {
		return nil, err
	}
	root, err := readDocument(text)
	if err != nil {
		return nil, err
	}
	p, r := newPolicy(), &reader{patterns: make(map[string]*pattern), open: open, others: sections}
	switch {
	case child(root, "payloadType") != nil:
		return nil, errors.New("this is a signed Keylime envelope: check its signature, then give its base64-decoded payload")
	case isKeylime(root):
		p.keylime = r.keylime(root)
	default:
		r.policy(root, p)
	}
	if err := r.err(); err != nil {
		return nil, err
	}
	sum := sha256.Sum256(slices.Concat(text, r.fileSums))
	p.selectors, p.warnings = r.selectors, r.warnings
	p.fingerprint = binary.BigEndian.Uint64(sum[:]) | 1
	return p.seal(), nil
}

func (r *reader) policy(root *yaml.Node, p *Policy) {
	// A newer format may have other keys, so its version is the only thing to say of it.
	if n := child(root, "version"); n != nil {
		if version := r.number(n, "version"); version != formatVersion && len(r.errs) == 0 {
			r.failf(n, "policy version %d is unknown: this imaflow reads version %d, so upgrade it or correct the file", version, formatVersion)
			return
		}
	}
	f := r.fields(root, "a policy", append([]string{"version", "builtin", "rules", "lists", "extra_attributes", "extra_types"}, sectionKeys(r.others)...)...)
	if f["version"] == nil && len(r.errs) == 0 {
		r.failf(root, `the policy must state "version: %d"`, formatVersion)
	}
	r.extras(f)
	r.sections(f)
	if n := f["builtin"]; n != nil && !isNull(n) {
		r.builtins(n, p)
	}
	n := f["rules"]
	switch {
	case n == nil || isNull(n):
		return
	case n.Kind != yaml.SequenceNode:
		r.failf(n, `rules must be a list, each item starting with "- name:"`)
		return
	case len(n.Content) > maxRules:
		r.failf(n, "a policy may have at most %d rules", maxRules)
		return
	}
	lines := make(map[string]int)
	for _, item := range n.Content {
		rule := r.rule(item)
		if first, repeated := lines[rule.name]; repeated && rule.name != "" {
			r.failf(item, "rule %.80q is already defined on line %d", rule.name, first)
		}
		p.rules, lines[rule.name] = append(p.rules, rule), item.Line
	}
}

func (r *reader) extras(f map[string]*yaml.Node) {
	words := func(key string) map[string]bool {
		set := make(map[string]bool)
		for _, item := range items(f[key]) {
			word, _ := r.text(item, key)
			set[word] = true
		}
		return set
	}
	r.extraAttributes, r.extraTypes = words("extra_attributes"), words("extra_types")
}

func (r *reader) builtins(n *yaml.Node, p *Policy) {
	var kinds []string
	for _, check := range builtinChecks {
		kinds = append(kinds, check.kind)
	}
	f := r.fields(n, "builtin", kinds...)
	for i, kind := range kinds {
		if f[kind] != nil {
			r.builtin(f[kind], &p.builtins[i])
		}
	}
}

func (r *reader) builtin(n *yaml.Node, b *builtin) {
	if n.Kind == yaml.ScalarNode {
		if on, ok := parseTruth([]byte(n.Value)); ok {
			b.off = !on
		} else {
			b.severity = r.choice(n, "setting of "+b.check.kind, append([]string{"on", "off"}, severities...))
		}
		return
	}
	f := r.fields(n, b.check.kind, append([]string{"enabled", "severity", "exempt"}, b.check.options...)...)
	b.off = f["enabled"] != nil && !r.boolean(f["enabled"], "enabled")
	b.severity = r.choice(f["severity"], "severity", severities)
	b.maxFailed = r.number(f["max_failed"], "max_failed")
	if f["min_key_bits"] != nil {
		b.minKeyBits = r.number(f["min_key_bits"], "min_key_bits")
	}
	if b.check.kind == kindVerityNotEnforcing {
		var options []string
		for _, item := range items(f["allow"]) {
			options = append(options, r.choice(item, "verity option", []string{ignoreCorruption, checkAtMostOnce}))
		}
		b.allow = newValueSet(options, false)
	} else {
		b.allow = r.matcher(f["allow"], "allow", textValue)
	}
	for _, item := range items(f["exempt"]) {
		errs := len(r.errs)
		e := r.fields(item, "an exemption (with hosts, devices or both)", "hosts", "labels", "devices")
		if len(e) == 0 && len(r.errs) == errs {
			r.failf(item, "an exemption needs hosts, devices or both")
		}
		devices, _ := r.devices(e["devices"], "name", "uuid")
		b.exempt = append(b.exempt, exemption{r.hosts(e), devices})
	}
}

// devices reads a selector. Anything but a mapping of its keys is short for a name.
func (r *reader) devices(n *yaml.Node, keys ...string) (s selector, targetType matcher) {
	if n == nil {
		return s, nil
	}
	if n.Kind != yaml.MappingNode || len(n.Content) > 0 && slices.Contains(operators, n.Content[0].Value) {
		return selector{name: r.deviceNames(n, "devices")}, nil
	}
	if len(n.Content) == 0 {
		r.failf(n, "devices is empty: leave it out to select every device")
	}
	f := r.fields(n, "devices", keys...)
	return selector{r.deviceNames(f["name"], "name"), r.selector(f["uuid"], "uuid")}, r.matcher(f["type"], "type", typeValue)
}

// deviceNames refuses a path, which would silently select nothing: the kernel allows no "/" in a name.
func (r *reader) deviceNames(n *yaml.Node, what string) matcher {
	for _, item := range items(n) {
		if item.ShortTag() == "!!str" && strings.Contains(item.Value, "/") {
			r.failf(item, "%.80q is a path: give the name that dmsetup ls shows, such as vg0-root", item.Value)
		}
	}
	return r.selector(n, what)
}

func (r *reader) rule(n *yaml.Node) *rule {
	errs := len(r.errs)
	f := r.fields(n, "a rule", "name", "description", "severity", "hosts", "labels", "devices", "targets", "num_targets",
		"required", "grace", "rests_on", "forbid", "allow_unmeasured", "allow_rename_away")
	rule := &rule{
		severity:        cmp.Or(r.choice(f["severity"], "severity", severities), high),
		hosts:           r.hosts(f),
		numTargets:      r.matcher(f["num_targets"], "num_targets", numberValue),
		required:        r.boolean(f["required"], "required"),
		grace:           r.grace(f["grace"]),
		restsOn:         device.Protections(r.choices(f["rests_on"], "protection", protectionNames)),
		forbid:          operations(r.choices(f["forbid"], "operation", operationNames)),
		allowUnmeasured: r.boolean(f["allow_unmeasured"], "allow_unmeasured"),
		allowRenameAway: r.boolean(f["allow_rename_away"], "allow_rename_away"),
	}
	if f["name"] != nil {
		rule.name, _ = r.text(f["name"], "name")
	}
	rule.devices, rule.targetType = r.devices(f["devices"], "name", "uuid", "type")
	for _, item := range items(f["targets"]) {
		rule.shapes = append(rule.shapes, r.shape(item, rule.targetType))
	}
	switch {
	case len(r.errs) > errs:
	case strings.TrimSpace(rule.name) == "":
		r.failf(n, "a rule needs a name, which its findings will carry")
	case f["targets"] != nil && rule.shapes == nil:
		r.failf(f["targets"], "targets is an empty list")
	case !rule.constrainsTables() && !rule.required && rule.restsOn == 0 && rule.forbid == 0:
		r.failf(n, "rule %.80q checks nothing: give it targets, num_targets, required, rests_on or forbid", rule.name)
	case rule.targetType != nil && (rule.forbid != 0 || rule.numTargets != nil):
		r.failf(f["devices"], "forbid and num_targets need devices selected by name or uuid alone, because a reload can change the type")
	case f["grace"] != nil && !rule.required:
		r.failf(f["grace"], "grace has no effect without required: true")
	}
	return rule
}

func (r *reader) grace(n *yaml.Node) time.Duration {
	if n == nil {
		return defaultGrace
	}
	text, ok := r.text(n, "grace")
	grace, err := time.ParseDuration(text)
	if ok && (err != nil || grace < 0) {
		r.failf(n, "grace must be a duration such as 90s or 5m, not %.80q", text)
	}
	return grace
}
