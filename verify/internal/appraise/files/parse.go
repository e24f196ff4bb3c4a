package files

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"hash"
	"io"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/imaflow/imaflow/decode/textfile"
	"github.com/imaflow/imaflow/verify/internal/appraise/files/digestlist"
	"github.com/imaflow/imaflow/verify/internal/appraise/files/imasig"
	"github.com/imaflow/imaflow/verify/internal/policy"
)

// maxRules bounds what a host's state holds, and the work that each record costs.
const maxRules = 1000

var ruleKeys = []string{"allow", "keys", "deny", "exclude", "match", "violations", "keylime", "keylime_key", "keylime_excludes"}

// Parse reads a policy's files section, and the lists and keys that it names.
func Parse(r *policy.Reader, section *policy.Node) *Rules {
	p := &parser{Reader: r, lists: make(map[listName]namedList)}
	rules := &Rules{identity: new(byte)}
	r.Rules(section, "files", ruleKeys, func(head policy.RuleHead, f map[string]*policy.Node) {
		if len(rules.rules) == maxRules {
			r.Failf(head.At, "a policy may have at most %d file rules", maxRules)
			return
		}
		rules.rules = append(rules.rules, p.rule(head, f))
	})
	return rules
}

type parser struct {
	*policy.Reader
	// lists lets rules that name the same file share it.
	lists map[listName]namedList
	// settings and contents gather the current rule's version.
	settings, contents hash.Hash
}

type listName struct {
	name        string
	ignorePaths bool
}

type namedList struct {
	*digestlist.File
	sum [sha256.Size]byte
}

func (p *parser) rule(head policy.RuleHead, f map[string]*policy.Node) *rule {
	errs := p.Errors()
	p.settings, p.contents = sha256.New(), sha256.New()
	r := &rule{RuleHead: head, restricts: f["allow"] != nil || f["keys"] != nil || f["keylime"] != nil}
	ignorePaths := p.Choice(f["match"], "match", "path", "digest") == "digest"
	violations := p.Choice(f["violations"], "violations", "fail", "allow")
	r.allowViolations = violations == "allow" || violations == "" && f["keylime"] != nil
	fmt.Fprintln(p.settings, r.restricts, r.allowViolations, ignorePaths, f["keylime"] != nil)

	if f["keylime"] != nil {
		p.keylime(r, f, ignorePaths)
	}
	for _, item := range p.Items(f["allow"], "allow") {
		if file := p.list(item, "allow", digestlist.Options{IgnorePaths: ignorePaths}); file != nil && file.Files == nil {
			p.Failf(item, "%s lists no files", item.Value)
		} else if file != nil {
			r.allow = append(r.allow, file.Files)
		}
	}
	if f["deny"] != nil && (f["deny"].Kind != yaml.SequenceNode || len(f["deny"].Content) > 0) {
		for _, item := range p.Items(f["deny"], "deny") {
			// A file is as bad under any name.
			if file := p.list(item, "deny", digestlist.Options{IgnorePaths: true}); file != nil && file.Files != nil {
				r.deny = append(r.deny, file.Files)
			}
		}
	}
	r.keys = append(r.keys, p.keys(f["keys"], "keys")...)
	if f["exclude"] != nil {
		r.exclude = append(r.exclude, p.Matcher(p.asLogged(f["exclude"], true), "exclude"))
	}

	switch {
	case p.Errors() > errs:
	case !r.restricts && f["deny"] == nil:
		p.Failf(head.At, "rule %.80q checks nothing: give it allow, keys, deny or keylime", head.Name)
	case !r.restricts && f["exclude"] != nil:
		p.Failf(f["exclude"], "exclude has no effect without allow, keys or keylime: a denied file is denied anywhere")
	case f["keylime"] == nil && (f["keylime_key"] != nil || f["keylime_excludes"] != nil):
		p.Failf(head.At, "keylime_key and keylime_excludes have no effect without keylime")
	}
	r.settings = binary.BigEndian.Uint64(p.settings.Sum(nil))
	p.contents.Write(append(p.settings.Sum(nil), r.Severity...))
	r.version = binary.BigEndian.Uint64(p.contents.Sum(nil))
	r.At = nil // The document need not outlive parsing.
	return r
}

// asLogged copies an exclusion with its spaces spelt as the kernel logs them, and adds it to the
// rule's settings. A plain value that no path can match is a mistake.
func (p *parser) asLogged(n *policy.Node, plain bool) *policy.Node {
	fmt.Fprintf(p.settings, "%d %d %q %q\n", n.Kind, len(n.Content), n.Tag, n.Value)
	if plain && len(n.Value) > 1 && strings.HasSuffix(n.Value, "/") {
		p.Failf(n, "%.80q matches no file: for all that is under a directory, end it with /*", n.Value)
	}
	copied := *n
	copied.Value, copied.Content = strings.ReplaceAll(n.Value, " ", "_"), nil
	for _, child := range n.Content {
		copied.Content = append(copied.Content, p.asLogged(child, plain && n.Kind == yaml.SequenceNode))
	}
	return &copied
}

func (p *parser) list(n *policy.Node, what string, options digestlist.Options) *digestlist.File {
	name := listName{n.Value, options.IgnorePaths}
	l, ok := p.lists[name]
	if !ok || options.Signer != nil {
		l.sum, ok = p.File(n, what, func(r io.Reader) (err error) {
			l.File, err = digestlist.Read(r, options)
			return err
		})
		if !ok {
			return nil
		}
		if options.Signer == nil {
			p.lists[name] = l
		}
	}
	fmt.Fprintf(p.contents, "%s %x\n", what, l.sum)
	return l.File
}

func (p *parser) keys(n *policy.Node, what string) (keys []*imasig.Key) {
	for _, item := range p.Items(n, what) {
		sum, _ := p.SmallFile(item, what, func(data []byte) error {
			more, err := imasig.ParseKeys(data)
			if err == nil {
				keys = append(keys, more...)
			}
			return err
		})
		fmt.Fprintf(p.contents, "%s %x\n", what, sum)
	}
	return keys
}

// keylime imports a runtime policy or a legacy allowlist.
func (p *parser) keylime(r *rule, f map[string]*policy.Node, ignorePaths bool) {
	n, options := f["keylime"], digestlist.Options{IgnorePaths: ignorePaths}
	if f["keylime_key"] != nil {
		signers := p.keys(f["keylime_key"], "keylime_key")
		options.Signer = func(message, signature []byte) bool {
			return slices.ContainsFunc(signers, func(k *imasig.Key) bool { return k.Signed(message, signature) })
		}
	}
	if r.keylime = p.list(n, "keylime", options); r.keylime == nil {
		return
	}
	k := r.keylime
	if options.Signer != nil && !k.Signed {
		p.Failf(n, "%s is not signed, though the rule has a keylime_key", n.Value)
	}
	r.allow = append(r.allow, k.Files)
	for i, given := range k.Keys {
		key, err := imasig.ParseDER(given.DER)
		if err != nil {
			p.Failf(n, "%s: verification key %d: %v", n.Value, i+1, err)
			continue
		}
		if given.ID != 0 {
			key.ID = given.ID
		}
		r.keys = append(r.keys, key)
	}
	excludes := slices.Clone(k.Excludes)
	if f["keylime_excludes"] != nil {
		excludes = append(excludes, p.excludeFile(f["keylime_excludes"])...)
	}
	for _, source := range excludes {
		r.exclude = append(r.exclude, p.PythonPattern(n, "(?:"+source+")(?s:.*)"))
	}
	fmt.Fprintf(p.settings, "%q %q %t\n", excludes, k.IgnoredKeyrings, k.HasDMPolicy)
}

// excludeFile reads the patterns that go with a legacy allowlist, one a line.
func (p *parser) excludeFile(n *policy.Node) (patterns []string) {
	p.File(n, "keylime_excludes", func(r io.Reader) error {
		const limit = 1 << 20
		data, err := io.ReadAll(io.LimitReader(r, limit+1))
		if len(data) > limit {
			return errors.New("the file is larger than 1 MiB")
		}
		for line := range strings.Lines(textfile.Decode(data)) {
			if line = strings.TrimSpace(line); line != "" && line[0] != '#' {
				patterns = append(patterns, line)
			}
		}
		return err
	})
	return patterns
}
