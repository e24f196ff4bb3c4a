package policy

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"
)

// MaxNamedSize bounds a file that a policy names.
const MaxNamedSize = 1 << 30

// Node is a value in a policy document.
type Node = yaml.Node

// Opener opens a file by the name that the policy gives it.
type Opener func(name string) (io.ReadCloser, error)

// Section is a top-level key of a policy that another package reads.
type Section struct {
	Key string
	// Parse is called if the key has a value. It reports mistakes through the Reader.
	Parse func(*Reader, *Node)
}

// Reader reads a section with the value forms and the error positions of the rest of the policy.
// Methods that take a value return their zero value for a nil one, which is a key left out.
type Reader struct{ r *reader }

// RuleHead holds the keys that every rule has.
type RuleHead struct {
	Name string
	// Severity is empty where the rule states none.
	Severity string
	Hosts    Hosts
	// At is the whole rule, for errors.
	At *Node
}

// Matcher tests one value. String completes the phrase "wants KEY ...".
type Matcher struct{ m matcher }

// Given reports whether the policy has the key.
func (m Matcher) Given() bool { return m.m != nil }

// Accepts reports whether the value matches. A key that was left out accepts everything.
func (m Matcher) Accepts(value []byte) bool { return allows(m.m, value) }

func (m Matcher) String() string {
	if m.m == nil {
		return "anything"
	}
	return m.m.String()
}

// Rules calls each for every rule in a list, with the rule's values for the given keys. The keys
// name, description, severity, hosts and labels are read here.
func (s *Reader) Rules(n *Node, section string, keys []string, each func(RuleHead, map[string]*Node)) {
	switch {
	case n.Kind != yaml.SequenceNode:
		s.Failf(n, `%s must be a list, each item starting with "- name:"`, section)
		return
	case len(n.Content) > maxRules:
		s.Failf(n, "a policy may have at most %d rules", maxRules)
		return
	}
	keys = slices.Concat([]string{"name", "description", "severity", "hosts", "labels"}, keys)
	lines := make(map[string]int)
	for _, item := range n.Content {
		errs := s.Errors()
		f := s.Fields(item, "a rule", keys...)
		head := RuleHead{Severity: s.Choice(f["severity"], "severity", severities...), Hosts: s.r.hosts(f), At: item}
		head.Name, _ = s.Text(f["name"], "name")
		each(head, f)
		switch first, repeated := lines[head.Name]; {
		case s.Errors() > errs:
		case strings.TrimSpace(head.Name) == "":
			s.Failf(item, "a rule needs a name, which its findings will carry")
		case repeated:
			s.Failf(item, "rule %.80q is already defined on line %d", head.Name, first)
		}
		lines[head.Name] = item.Line
	}
}

// Failf reports a mistake at a value's line.
func (s *Reader) Failf(at *Node, format string, args ...any) { s.r.failf(at, format, args...) }

// Errors counts the mistakes so far, so that a caller can leave out one that follows from another.
func (s *Reader) Errors() int { return len(s.r.errs) }

// Fields returns a mapping's values by key, and refuses keys that are not listed.
func (s *Reader) Fields(n *Node, what string, keys ...string) map[string]*Node {
	if n == nil {
		return nil
	}
	return s.r.fields(n, what, keys...)
}

// Items returns a list's items, and lets one value stand for a list of one. An empty list is a mistake.
func (s *Reader) Items(n *Node, what string) []*Node {
	if n != nil && n.Kind == yaml.SequenceNode && len(n.Content) == 0 {
		s.Failf(n, "%s is an empty list", what)
	}
	return items(n)
}

// Text returns a single value as it was typed.
func (s *Reader) Text(n *Node, what string) (text string, ok bool) {
	if n == nil {
		return "", false
	}
	return s.r.text(n, what)
}

// Boolean reads any spelling of true or false.
func (s *Reader) Boolean(n *Node, what string) bool { return s.r.boolean(n, what) }

// Number reads a whole number in decimal.
func (s *Reader) Number(n *Node, what string) uint64 { return s.r.number(n, what) }

// Choice reads one of the given words.
func (s *Reader) Choice(n *Node, what string, choices ...string) string {
	return s.r.choice(n, what, choices)
}

// Matcher reads text, a wildcard, a mapping of operators such as {pattern: ...}, or a list of those.
func (s *Reader) Matcher(n *Node, what string) Matcher {
	return Matcher{s.r.matcher(n, what, textValue)}
}

// PythonPattern compiles a Python regular expression that must match a whole value. Mistakes are
// reported at the given value.
func (s *Reader) PythonPattern(at *Node, source string) Matcher {
	rewritten, foreign := fromPython(source)
	if foreign != "" {
		s.Failf(at, "cannot run the pattern %.80q: %s means something else in Python than in RE2, so write it another way", source, foreign)
	}
	return Matcher{s.r.pattern(at, rewritten, "")}
}

// File hands read the content of the file that a value names, and returns the content's SHA-256.
// An error from read is reported at the value's line, after the file's name.
func (s *Reader) File(n *Node, what string, read func(io.Reader) error) (sum [sha256.Size]byte, ok bool) {
	name, ok := s.Text(n, what)
	switch {
	case !ok || s.r.full():
		return sum, false
	case name == "":
		s.Failf(n, "%s must name a file", what)
		return sum, false
	case s.r.open == nil:
		s.Failf(n, "%s names the file %.200q, so the policy must be loaded from a file, or with ParsePolicyFiles", what, name)
		return sum, false
	}
	file, err := s.r.open(name)
	if err != nil {
		s.Failf(n, "%s: %v", what, err)
		return sum, false
	}
	defer file.Close()
	hash, rest := sha256.New(), &io.LimitedReader{R: file, N: MaxNamedSize + 1}
	if err = read(io.TeeReader(rest, hash)); err == nil {
		_, err = io.Copy(hash, rest)
	}
	if rest.N == 0 {
		err = fmt.Errorf("the file is larger than %d MiB", MaxNamedSize>>20)
	}
	if err != nil {
		s.Failf(n, "%s: %v", name, err)
		return sum, false
	}
	hash.Sum(sum[:0])
	s.r.fileSums = append(s.r.fileSums, sum[:]...)
	return sum, true
}

// SmallFile is File for content that is read whole, up to MaxSize.
func (s *Reader) SmallFile(n *Node, what string, parse func([]byte) error) (sum [sha256.Size]byte, ok bool) {
	return s.File(n, what, func(file io.Reader) error {
		data, err := io.ReadAll(io.LimitReader(file, MaxSize+1))
		switch {
		case len(data) > MaxSize:
			return fmt.Errorf("the file is larger than %d MiB", MaxSize>>20)
		case err != nil || len(data) == 0:
			return cmp.Or(err, errors.New("the file is empty"))
		}
		return parse(data)
	})
}

func sectionKeys(sections []Section) (keys []string) {
	for _, section := range sections {
		keys = append(keys, section.Key)
	}
	return keys
}

// sections reads the parts that belong to other packages.
func (r *reader) sections(f map[string]*Node) {
	for _, section := range r.others {
		if n := f[section.Key]; n != nil && !isNull(n) {
			section.Parse(&Reader{r}, n)
		}
	}
}
