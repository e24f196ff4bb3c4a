package bootrule

import (
	"encoding/hex"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/imaflow/imaflow/verify/internal/boot"
	"github.com/imaflow/imaflow/verify/internal/pcr"
	"github.com/imaflow/imaflow/verify/internal/policy"
)

// Section is the key of the rules in a policy.
const Section = "boot"

// Parse reads the boot section of a policy.
func Parse(r *policy.Reader, n *policy.Node) (rules Rules) {
	lists := []string{keyKernel, keyInitrd}
	for _, c := range components {
		lists = append(lists, c.key)
	}
	keys := append([]string{keySecureBoot, keyCmdline, keyLoaderFiles, keyDBX, keyKeylime}, lists...)
	r.Rules(n, Section, keys, func(head policy.RuleHead, f map[string]*policy.Node) {
		errs := r.Errors()
		rule := &Rule{name: head.Name, severity: head.Severity, hosts: head.Hosts, allowed: make(map[string]*digestSet)}
		if f[keySecureBoot] != nil {
			rule.secureBoot = new(r.Boolean(f[keySecureBoot], keySecureBoot))
		}
		rule.cmdline = r.Matcher(f[keyCmdline], keyCmdline)
		for _, key := range lists {
			if f[key] != nil {
				rule.allowed[key] = parseSet(r, f[key], key)
			}
		}
		rule.revoked = parseDigests(r, r.Items(f[keyDBX], keyDBX), keyDBX, "")
		rule.loaderFiles = parseLoaderFiles(r, f[keyLoaderFiles])
		if at := f[keyKeylime]; at != nil {
			r.SmallFile(at, keyKeylime, func(data []byte) (err error) {
				rule.keylime, err = parseReferenceState(data, func(source string) textMatcher { return r.PythonPattern(at, source) })
				return err
			})
		}
		if errs == 0 && !slices.ContainsFunc(keys, func(key string) bool { return f[key] != nil }) {
			r.Failf(head.At, "rule %.80q checks nothing: give it one of %s", head.Name, strings.Join(keys, ", "))
		}
		rules = append(rules, rule)
	})
	return rules
}

func parseSet(r *policy.Reader, n *policy.Node, key string) *digestSet {
	set := newDigestSet()
	for _, d := range parseDigests(r, r.Items(n, key), key, none) {
		if d == none {
			set.optional = true
		} else {
			set.add(d)
		}
	}
	return set
}

// parseLoaderFiles reads one sequence, or a list of them. none is the empty sequence.
func parseLoaderFiles(r *policy.Reader, n *policy.Node) (sequences [][]boot.Digest) {
	items := r.Items(n, keyLoaderFiles)
	if len(items) > 0 && !slices.ContainsFunc(items, func(item *policy.Node) bool { return item.Kind == yaml.SequenceNode }) {
		items = []*policy.Node{n}
	}
	for _, item := range items {
		if files := r.Items(item, keyLoaderFiles); len(files) == 1 && files[0].Value == none {
			sequences = append(sequences, nil)
		} else {
			sequences = append(sequences, parseDigests(r, files, keyLoaderFiles, environment))
		}
	}
	return sequences
}

// parseDigests reads items that are each a digest or else the one word given.
func parseDigests(r *policy.Reader, items []*policy.Node, key, word string) (digests []boot.Digest) {
	for _, item := range items {
		text, ok := r.Text(item, key)
		switch d, valid := parseDigest(text); {
		case !ok:
		case valid:
			digests = append(digests, d)
		case text == word && word != "":
			digests = append(digests, boot.Digest(word))
		default:
			r.Failf(item, "%s takes digests such as sha256:HEX, not %.140q", key, text)
		}
	}
	return digests
}

// parseDigest takes hex, with its algorithm, 0x or nothing before it.
func parseDigest(text string) (boot.Digest, bool) {
	name, digits, named := strings.Cut(strings.ToLower(text), ":")
	if !named {
		digits = strings.TrimPrefix(name, "0x")
	}
	raw, err := hex.DecodeString(digits)
	bank := pcr.OfSize(len(raw))
	return boot.Digest(raw), err == nil && bank != 0 && (!named || pcr.Named(name) == bank)
}
