package inventory

import (
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"
)

// maxMerged bounds the mappings that one host's values are gathered from, and so ends a cycle.
const maxMerged = 16

var yamlStart = regexp.MustCompile(`^(\s*#.*\n|\s*\n)*\s*(-\s|---|%YAML|[\[{]|[^\n,;]*:(\s|$))`)

func looksLikeYAML(text string) bool { return yamlStart.MatchString(text) }

// readYAML takes a list of hosts or a mapping from their ids, either of which may be under "hosts".
func readYAML(text string, b *builder) error {
	if len(text) > maxYAMLSize {
		return fmt.Errorf("as YAML the file may have %d MiB: use CSV", maxYAMLSize>>20)
	}
	for decoder := yaml.NewDecoder(strings.NewReader(text)); ; {
		var document yaml.Node
		if err := decoder.Decode(&document); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return fmt.Errorf(`it is neither CSV with a column "host" nor valid YAML: %s`, strings.TrimPrefix(err.Error(), "yaml: "))
		}
		hosts, err := hostsOf(document.Content[0])
		if err == nil {
			err = addHosts(hosts, b)
		}
		if err != nil {
			return err
		}
	}
}

func resolved(n *yaml.Node) *yaml.Node {
	if n.Kind == yaml.AliasNode {
		return n.Alias
	}
	return n
}

func isNull(n *yaml.Node) bool { return n.Kind == yaml.ScalarNode && n.Tag == "!!null" }

func nameOf(key *yaml.Node) string { return strings.ToLower(trim(resolved(key).Value)) }

func hostsOf(root *yaml.Node) (*yaml.Node, error) {
	var hosts, stranger *yaml.Node
	for i := 0; root.Kind == yaml.MappingNode && i < len(root.Content); i += 2 {
		switch key, value := root.Content[i], resolved(root.Content[i+1]); {
		case nameOf(key) == "hosts" && hosts == nil:
			hosts = value
		case nameOf(key) == "version" && value.Value == "1", value.Anchor != "" && nameOf(key) != "hosts":
		default:
			stranger = key
		}
	}
	switch {
	case hosts == nil:
		return root, nil
	case stranger != nil:
		return nil, atLine(stranger.Line, fmt.Errorf(`only "version: 1" and anchors may stand beside "hosts", not %.40q`, stranger.Value))
	}
	return hosts, nil
}

func addHosts(hosts *yaml.Node, b *builder) error {
	step := 1
	if hosts.Kind == yaml.MappingNode {
		step = 2
	} else if hosts.Kind != yaml.SequenceNode && !isNull(hosts) {
		return atLine(hosts.Line, errors.New("expected a list of hosts"))
	}
	var h yamlHost
	for item := range slices.Chunk(hosts.Content, step) {
		h = yamlHost{cells: h.cells[:0]}
		id := resolved(item[0])
		if id.Kind == yaml.ScalarNode {
			h.cells = append(h.cells, cell{hostColumn, trim(id.Value)})
		}
		if step == 2 || id.Kind != yaml.ScalarNode {
			if err := h.gather(item[step-1], false); err != nil {
				return err
			}
		}
		if err := b.add(item[0].Line, h.cells); err != nil {
			return err
		}
	}
	return nil
}

// A yamlHost gathers a host's values, which may stand under "labels" or be merged in with "<<".
type yamlHost struct {
	cells    []cell
	mappings int
}

func (h *yamlHost) gather(n *yaml.Node, merged bool) error {
	n = resolved(n)
	switch h.mappings++; {
	case isNull(n):
		return nil
	case n.Kind != yaml.MappingNode:
		return atLine(n.Line, errors.New("expected names with values, such as {host: web-1, env: prod}"))
	case h.mappings > maxMerged || len(n.Content) > 2*(maxLabels+4):
		return atLine(n.Line, fmt.Errorf("a host may have %d labels, from at most %d mappings", maxLabels, maxMerged))
	}
	var defaults []*yaml.Node
	for pair := range slices.Chunk(n.Content, 2) {
		var err error
		switch name, value := nameOf(pair[0]), resolved(pair[1]); {
		case name == "<<" && value.Kind == yaml.SequenceNode:
			defaults = append(defaults, value.Content[:min(len(value.Content), maxMerged)]...)
		case name == "<<":
			defaults = append(defaults, value)
		case name == "labels" && value.Kind == yaml.MappingNode:
			err = h.gather(value, merged)
		default:
			err = h.set(name, value, merged)
		}
		if err != nil {
			return err
		}
	}
	for _, more := range defaults {
		if err := h.gather(more, true); err != nil {
			return err
		}
	}
	return nil
}

// set takes a value as it is written, so that 007 and no stay text.
func (h *yamlHost) set(name string, value *yaml.Node, merged bool) error {
	switch given := slices.ContainsFunc(h.cells, func(c cell) bool { return c.name == name }); {
	case value.Kind != yaml.ScalarNode:
		return atLine(value.Line, fmt.Errorf("%.40q must have a single value", name))
	case given && !merged:
		return atLine(value.Line, fmt.Errorf("%.40q is given twice: names ignore case", name))
	case given:
	case isNull(value):
		h.cells = append(h.cells, cell{name, ""})
	default:
		h.cells = append(h.cells, cell{name, trim(value.Value)})
	}
	return nil
}
