//go:build linux

package e2e

import (
	"encoding/json"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// A surface is what a user's script can rely on in one version, as a set of short statements.
// A later version is compatible if each statement is still true of it.
type surface map[string]bool

func (s surface) add(format string, args ...any) { s[fmt.Sprintf(format, args...)] = true }

func (s surface) lostIn(later surface) []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(s)), func(statement string) bool { return later[statement] })
}

// addJSON notes the path and type of each field in a series of JSON values. Null says nothing of a type.
func (s surface) addJSON(t testing.TB, source, text string) {
	t.Helper()
	for decoder := json.NewDecoder(strings.NewReader(text)); decoder.More(); {
		var value any
		check(t, decoder.Decode(&value))
		s.addValue(source+" ", value)
	}
}

func (s surface) addValue(path string, value any) {
	s.add("%s exists", path)
	switch value := value.(type) {
	case map[string]any:
		for name, member := range value {
			s.addValue(path+"."+name, member)
		}
	case []any:
		for _, element := range value {
			s.addValue(path+"[]", element)
		}
	case nil:
		return
	}
	s.add("%s is %T", path, value)
}

var (
	helpFlag     = regexp.MustCompile(`(?m)^ {2,6}(?:(-\w), )?(--[\w-]+)(=?)`)
	helpVariable = regexp.MustCompile(`\$IMAFLOW_\w+`)
	helpCommand  = regexp.MustCompile(`(?m)^  ([a-z][\w-]*(?: [a-z][\w-]*)*)(?:  |$)`)
	helpRequired = regexp.MustCompile(` (--[\w-]+)`)
	helpArgument = regexp.MustCompile(`\[?<[^>]+>( \.\.\.)?`)
)

// addHelp notes a command's flags, their variables, and how many arguments it takes.
func (s surface) addHelp(command, help string) {
	s.add("%s exists", command)
	flags := helpFlag.FindAllStringSubmatchIndex(help, -1)
	for i, at := range flags {
		end := len(help)
		if i+1 < len(flags) {
			end = flags[i+1][0]
		}
		entry := help[at[0]:end]
		match := helpFlag.FindStringSubmatch(entry)
		s.add("%s has %s%s", command, match[2], match[3])
		if match[1] != "" {
			s.add("%s has %s for %s", command, match[1], match[2])
		}
		for _, variable := range helpVariable.FindAllString(entry, -1) {
			s.add("%s reads %s for %s", command, variable, match[2])
		}
	}

	usage, _, _ := strings.Cut(help, "\n")
	required := helpRequired.FindAllString(usage, -1)
	slices.Sort(required)
	s.add("%s requires the flags %v", command, required)
	least, most := 0, 0
	for _, argument := range helpArgument.FindAllString(usage, -1) {
		if most++; argument[0] != '[' {
			least++
		}
		if strings.HasSuffix(argument, "...") {
			most++
		}
	}
	for count := least; count <= most; count++ {
		s.add("%s takes %d arguments", command, count)
	}
}

var (
	metricType   = regexp.MustCompile(`(?m)^# TYPE (imaflow_\w+) (\w+)`)
	metricSeries = regexp.MustCompile(`(?m)^(imaflow_\w+)(\{.*\})? `)
	metricLabel  = regexp.MustCompile(`(\w+)="[^"]*"`)
)

// addMetrics notes each metric's type and labels. A further label is a change too, since it splits a series.
func (s surface) addMetrics(exposition string) {
	for _, match := range metricType.FindAllStringSubmatch(exposition, -1) {
		s.add("metric %s is a %s", match[1], match[2])
	}
	for _, match := range metricSeries.FindAllStringSubmatch(exposition, -1) {
		s.add("metric %s has the labels %s", match[1], metricLabel.ReplaceAllString(match[2], "$1"))
	}
}

func TestSurfacesTellBreaksFromAdditions(t *testing.T) {
	const (
		help    = "Usage: x run <log> [flags]\n\n  -h, --help  Help.\n      --keys=DIR  Keys\n        ($IMAFLOW_KEYS).\n      --once  Once.\n"
		object  = `{"records": 1, "devices": [{"name": "a", "active": null}]}`
		metrics = "# TYPE imaflow_hosts gauge\nimaflow_hosts{status=\"broken\"} 1\n"
	)
	read := func(edit *strings.Replacer) surface {
		s := surface{}
		s.addHelp("x run", edit.Replace(help))
		s.addJSON(t, "x", edit.Replace(object))
		s.addMetrics(edit.Replace(metrics))
		return s
	}
	for _, change := range []struct {
		from, to string
		breaks   bool
	}{
		{"--keys", "--key-dir", true},
		{"--once", "--once=N", true},
		{"-h, ", "    ", true},
		{"IMAFLOW_KEYS", "IMAFLOW_KEY_DIR", true},
		{"<log>", "<log> <key>", true},
		{"<log>", "--keys=DIR <log>", true},
		{`"name"`, `"id"`, true},
		{`"active"`, `"table"`, true},
		{`: 1`, `: "1"`, true},
		{"imaflow_hosts", "imaflow_machines", true},
		{"gauge", "counter", true},
		{"status=", "state=", true},
		{"{status", `{site="a",status`, true},
		{"<log>", "[<log> [<key>]]", false},
		{"Once.\n", "Once.\n      --twice  Twice.\n", false},
		{"null", `{"hash": ""}, "uuid": ""`, false},
		{"} 1\n", "} 2\nimaflow_new 1\n", false},
	} {
		lost := read(strings.NewReplacer()).lostIn(read(strings.NewReplacer(change.from, change.to)))
		if (len(lost) > 0) != change.breaks {
			t.Errorf("%q to %q loses %q", change.from, change.to, lost)
		}
	}
}
