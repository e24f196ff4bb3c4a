package policy

import (
	"fmt"
	"regexp"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"
)

const (
	// The kernel's limits, less the final NUL.
	maxNameLength = 127
	maxUUIDLength = 128
)

// Warnings returns what is valid in the policy but probably not meant. Each names a line.
func (p *Policy) Warnings() []string { return slices.Clone(p.warnings) }

// selector reads the value that picks hosts or devices, and warns of text that is likely to pick none.
func (r *reader) selector(n *yaml.Node, what string) matcher {
	r.checkSelector(n, what)
	return r.matcher(n, what, textValue)
}

func (r *reader) checkSelector(n *yaml.Node, what string) {
	switch {
	case n == nil || len(r.warnings) == maxErrors:
	case n.Kind == yaml.MappingNode:
		not, expression := child(n, "not"), child(n, "pattern")
		r.checkSelector(not, what)
		if not != nil && slices.ContainsFunc(items(not), matchesAll) {
			r.warnings = append(r.warnings, fmt.Sprintf("line %d: %s selects nothing, since what follows not matches everything", n.Line, what))
		}
		if expression != nil {
			if doubt := doubtAboutPattern(expression.Value, what); doubt != "" {
				r.warnings = append(r.warnings, fmt.Sprintf("line %d: the pattern %.80q for %s may select nothing: %s", expression.Line, expression.Value, what, doubt))
			}
		}
	case n.Kind == yaml.SequenceNode:
		for _, item := range n.Content {
			r.checkSelector(item, what)
		}
	case n.Tag != "!!binary":
		if doubt := doubtAbout(n.Value, what); doubt != "" {
			r.warnings = append(r.warnings, fmt.Sprintf("line %d: %s %.80q may select nothing: %s. Write {exact: TEXT} if that very text is meant", n.Line, what, n.Value, doubt))
		}
	}
}

func matchesAll(n *yaml.Node) bool {
	if n.Kind == yaml.MappingNode {
		expression := child(n, "pattern")
		return len(n.Content) == 2 && expression != nil && slices.Contains([]string{".*", ".+"}, strings.Trim(expression.Value, "^$"))
	}
	return n.Value != "" && strings.Trim(n.Value, "*") == ""
}

var (
	// A wildcard in a regular expression repeats the character before it.
	wildcardInPattern = regexp.MustCompile(`^[\w-]*[-_]\*$`)
	kernelName        = regexp.MustCompile(`^(dm-|\d+:)(\d+|\*)$`)
)

func doubtAboutPattern(expression, what string) string {
	switch {
	case expression == "" && what != "uuid" && what != labelKey:
		return "it is empty"
	case wildcardInPattern.MatchString(expression):
		return "in a regular expression, .* stands for any run of characters"
	case strings.HasPrefix(strings.TrimPrefix(expression, "^"), "/") && what != labelKey:
		return "it must match the whole value, with no slashes around it and no directory"
	}
	return ""
}

func doubtAbout(text, what string) string {
	separators := ",; \t\n"
	if what == labelKey {
		separators = ","
	}
	words := strings.FieldsFunc(text, func(c rune) bool { return strings.ContainsRune(separators, c) })
	for i := range words {
		words[i] = strings.TrimSpace(words[i])
	}
	isName := what == "devices" || what == "name"
	switch {
	case strings.ContainsAny(text, `[]?{}^$|()%`) || strings.Contains(text, `\`) && !isName || strings.HasSuffix(text, ".+") ||
		strings.HasPrefix(text, ".*") || strings.Contains(text, "-.*") || isName && strings.Contains(text, ".*"):
		return "* is the only wildcard, so use {pattern: ...} for a regular expression"
	case strings.HasPrefix(text, "~") || len(text) > 2 && text[0] == '/' && strings.HasSuffix(text, "/"):
		return "for a regular expression, write {pattern: ...}"
	case isName && kernelName.MatchString(text):
		return "devices go by the names that dmsetup ls shows, not by their numbers"
	case (isName || what == "hosts") && (text == "all" || text == "any"):
		return "it is taken as a name, so leave the key out to select all"
	case strings.HasPrefix(text, "!"):
		return "to negate, write {not: VALUE}"
	case len(words) > 1:
		return fmt.Sprintf("it is taken as one value, so write [%.200s] for several", strings.Join(words, ", "))
	case len(words) == 1 && words[0] != text:
		return "it starts or ends with a space or a separator"
	case len(words) == 0 && (isName || what == "hosts"):
		return "it is empty"
	case !strings.Contains(text, "*") && (isName && len(text) > maxNameLength || what == "uuid" && len(text) > maxUUIDLength):
		return "it is longer than the kernel allows"
	}
	return ""
}
