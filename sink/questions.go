package sink

import (
	"embed"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
)

//go:embed questions/*.sql
var questionFiles embed.FS

// DefaultLimit is how many rows a Question gives, unless its limit parameter says otherwise.
const DefaultLimit = 1000

// Question is a ready-made query over the views. Besides its Params, each takes "label": NAME=VALUE,
// or several on separate lines, which selects hosts. Query leaves retired hosts out of present state.
type Question struct {
	Name    string
	Summary string
	// Params are the names and defaults of the {name:Type} placeholders in SQL.
	Params []Param
	SQL    string
}

// Param is a parameter of a Question.
type Param struct {
	Name     string
	Default  string
	Required bool
}

// Questions returns the ready-made queries.
func Questions() []Question {
	host, ratio := Param{Name: "host"}, Param{Name: "ratio", Default: "0.5"}
	return []Question{
		question("root-digests", "Verity root digests across the fleet", ratio),
		question("digest-outliers", "Hosts with an unusual root digest", ratio),
		question("ciphers", "Ciphers and key sizes in use", host),
		question("unencrypted", "Devices with no proven encryption beneath them", host),
		question("not-attested", "Hosts that are not attested, or whose status is out of date"),
		question("device-history", "One device's events", Param{Name: "host", Required: true}, Param{Name: "name", Required: true}),
		question("changes", "What changed in the last hour", Param{Name: "minutes", Default: "60"}, host),
		question("ran-hash", "Hosts that measured a file with this hash", Param{Name: "hash", Required: true}),
		question("kernels", "Kernels and initrds across the fleet"),
		question("cmdlines", "Kernel command lines across the fleet"),
		question("no-secure-boot", "Hosts that have not proven Secure Boot"),
		question("unknown-files", "Files that break a rule, by how many hosts ran them", host),
		question("recent-anomalies", "The last day's anomalies",
			Param{Name: "minutes", Default: "1440"}, Param{Name: "severity", Default: "info"}, host),
	}
}

func question(name, summary string, params ...Param) Question {
	text, err := questionFiles.ReadFile("questions/" + name + ".sql")
	if err != nil {
		panic(err)
	}
	return Question{name, summary, append(params, Param{Name: "limit", Default: strconv.Itoa(DefaultLimit)}), string(text)}
}

// FindQuestion returns the question of that name.
func FindQuestion(name string) (Question, bool) {
	name = strings.ReplaceAll(strings.ToLower(strings.TrimSpace(name)), "_", "-")
	for _, q := range Questions() {
		if q.Name == name {
			return q, true
		}
	}
	return Question{}, false
}

// resolve returns the SQL to run and all of its parameters.
func resolve(sqlOrName string, given map[string]string) (string, map[string]string, error) {
	if q, ok := FindQuestion(sqlOrName); ok {
		params, err := q.bind(given)
		return q.SQL, params, err
	}
	if word := strings.TrimSpace(sqlOrName); !strings.ContainsAny(word, " \t\r\n(*'") {
		var names []string
		for _, q := range Questions() {
			names = append(names, q.Name)
		}
		return "", nil, fmt.Errorf("%q is neither SQL nor one of the questions: %s", word, strings.Join(names, ", "))
	}
	// A file saved on Windows may start with a byte-order mark.
	return strings.TrimPrefix(sqlOrName, "\ufeff"), given, nil
}

func (q Question) bind(given map[string]string) (map[string]string, error) {
	params := map[string]string{}
	for _, p := range q.Params {
		value, ok := given[p.Name]
		if p.Required && value == "" {
			return nil, fmt.Errorf("%s needs %s=VALUE", q.Name, p.Name)
		}
		if !ok {
			value = p.Default
		}
		params[p.Name] = value
	}
	params[labelParam] = given[labelParam]
	for name := range given {
		if _, known := params[name]; !known {
			return nil, fmt.Errorf("%s has no parameter %q: it takes %s", q.Name, name, strings.Join(slices.Sorted(maps.Keys(params)), ", "))
		}
	}
	return params, nil
}
