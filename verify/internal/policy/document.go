package policy

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"

	"go.yaml.in/yaml/v3"
)

const (
	// MaxSize bounds a policy file. Only a Keylime runtime policy, whose file digests are skipped, comes near it.
	MaxSize = 64 << 20
	// maxYAMLSize is lower because the YAML parser takes about a hundred times its input in memory.
	maxYAMLSize = 2 << 20
	// maxValues and maxValueBytes bound a document with its aliases expanded.
	maxValues     = 250_000
	maxValueBytes = 16 << 20
	maxDepth      = 32
)

var errEmpty = errors.New(`the policy is empty: "version: 1" alone gives the built-in rules`)

// readDocument gives YAML and JSON one tree, which keeps the order of keys and their lines.
func readDocument(text []byte) (*yaml.Node, error) {
	if !bytes.HasPrefix(bytes.TrimSpace(text), []byte("{")) {
		return readYAML(text)
	}
	var syntax *json.SyntaxError
	if !errors.As(json.Unmarshal(text, new(struct{})), &syntax) {
		return readJSON(text)
	}
	// YAML's flow style also starts with a brace, but must not hide a slip in Keylime's JSON.
	if root, err := readYAML(text); err == nil && !isKeylime(root) {
		return root, nil
	}
	return nil, fmt.Errorf("line %d: not valid JSON: %w", 1+bytes.Count(text[:syntax.Offset], []byte("\n")), syntax)
}

func readYAML(text []byte) (*yaml.Node, error) {
	if len(text) > maxYAMLSize {
		return nil, fmt.Errorf("a YAML policy may have at most %d MiB", maxYAMLSize>>20)
	}
	var root *yaml.Node
	for decoder := yaml.NewDecoder(bytes.NewReader(text)); ; {
		var document yaml.Node
		switch err := decoder.Decode(&document); {
		case errors.Is(err, io.EOF) && root == nil:
			return nil, errEmpty
		case errors.Is(err, io.EOF):
			return root, new(budget).expand(root, 0)
		case err != nil:
			return nil, explainYAML(err, text)
		case len(document.Content) == 0 || isNull(document.Content[0]):
		case root != nil:
			return nil, fmt.Errorf("line %d: a second YAML document: put all rules in one", document.Line)
		default:
			root = document.Content[0]
		}
	}
}

func explainYAML(err error, text []byte) error {
	message := strings.TrimPrefix(err.Error(), "yaml: ")
	number := 0
	for line := range strings.Lines(string(text)) {
		number++
		if hint := hintFor(line); hint != "" {
			return fmt.Errorf("not valid YAML: %s (line %d %s)", message, number, hint)
		}
	}
	if strings.Contains(message, "alphabetic or numeric") || strings.Contains(message, "unknown anchor") {
		message += " (put a value that starts with * in quotes)"
	} else if strings.Contains(message, "escape") {
		message += " (put a pattern in single quotes)"
	}
	return fmt.Errorf("not valid YAML: %s", message)
}

// hintFor spots the slips for which the YAML parser's own message is no help.
func hintFor(line string) string {
	switch content := strings.TrimLeft(line, " \t"); {
	case strings.TrimSpace(content) == "" || content[0] == '#':
	case strings.Contains(line[:len(line)-len(content)], "\t"):
		return "is indented with a tab: use spaces"
	case strings.ContainsAny(content, invisible):
		return "has a no-break or zero-width space: type it again"
	case strings.HasPrefix(content, "```"):
		return "is a Markdown fence: delete it"
	case strings.HasPrefix(content, "//"), strings.HasPrefix(content, "/*"):
		return "is a comment in a form that neither YAML nor JSON has"
	}
	return ""
}

type budget struct{ values, bytes int }

func (b *budget) spend(n *yaml.Node, depth int) error {
	b.values++
	b.bytes += len(n.Value)
	switch {
	case depth > maxDepth:
		return fmt.Errorf("line %d: nested more than %d deep, or an alias holds itself", n.Line, maxDepth)
	case b.values > maxValues || b.bytes > maxValueBytes:
		return fmt.Errorf("line %d: the policy has more than %d values or %d MiB of them, counting each use of an alias", n.Line, maxValues, maxValueBytes>>20)
	}
	return nil
}

// expand puts each alias's target in its place, and stops a small file that stands for a huge one.
func (b *budget) expand(n *yaml.Node, depth int) error {
	if err := b.spend(n, depth); err != nil {
		return err
	}
	for i, child := range n.Content {
		if child.Kind == yaml.AliasNode {
			n.Content[i] = child.Alias
		}
		if err := b.expand(n.Content[i], depth+1); err != nil {
			return err
		}
	}
	return nil
}

// jsonReader builds the tree of valid JSON. YAML's parser would misread some of it, such as \/.
type jsonReader struct {
	*json.Decoder
	budget
	text         []byte
	offset, line int
}

func readJSON(text []byte) (*yaml.Node, error) {
	r := &jsonReader{Decoder: json.NewDecoder(bytes.NewReader(text)), text: text, line: 1}
	r.UseNumber()
	return r.value(0)
}

func (r *jsonReader) value(depth int) (*yaml.Node, error) {
	token, err := r.Token()
	if err != nil {
		return nil, err
	}
	end := int(r.InputOffset())
	r.line += bytes.Count(r.text[r.offset:end], []byte("\n"))
	r.offset = end
	n := &yaml.Node{Kind: yaml.ScalarNode, Line: r.line}
	switch token := token.(type) {
	case nil:
		n.Tag = "!!null"
	case string:
		n.Tag, n.Value = "!!str", token
	case bool:
		n.Tag, n.Value = "!!bool", fmt.Sprint(token)
	case json.Number:
		n.Tag, n.Value = "!!int", token.String()
	case json.Delim:
		n.Kind = yaml.SequenceNode
		if token == '{' {
			n.Kind = yaml.MappingNode
		}
	}
	if err := r.spend(n, depth); err != nil || n.Kind == yaml.ScalarNode {
		return n, err
	}
	return n, r.children(n, depth)
}

func (r *jsonReader) children(n *yaml.Node, depth int) error {
	for r.More() {
		child, err := r.value(depth + 1)
		if err != nil {
			return err
		}
		n.Content = append(n.Content, child)
		if depth == 0 && len(n.Content)%2 == 1 && isRuntimeList(child.Value) {
			if err := r.Decode(new(skipped)); err != nil {
				return err
			}
			n.Content = append(n.Content, &yaml.Node{Kind: yaml.MappingNode, Line: child.Line})
		}
	}
	_, err := r.Token()
	return err
}

// isRuntimeList names the parts of a Keylime runtime policy that are long and say nothing of devices.
func isRuntimeList(key string) bool {
	return key == "digests" || key == "excludes" || key == "keyrings" || key == "ima-buf"
}

type skipped struct{}

func (*skipped) UnmarshalJSON([]byte) error { return nil }
