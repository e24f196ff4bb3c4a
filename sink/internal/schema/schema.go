// Package schema holds the tables and views, and brings a database up to date with them.
package schema

import (
	"embed"
	"fmt"
	"regexp"
	"strings"
	"text/template"
)

// Version is the newest schema that this build knows.
const Version = 1

//go:embed *.sql
var files embed.FS

// Layout says how the tables are spread over servers.
type Layout struct {
	// Cluster, unless empty, names the cluster on whose every server the tables are replicated.
	Cluster string
}

// Quote returns name as an SQL identifier.
func Quote(name string) string {
	return "`" + strings.NewReplacer(`\`, `\\`, "`", "\\`").Replace(name) + "`"
}

// OnCluster returns the clause that runs a statement on every server.
func (l Layout) OnCluster() string {
	if l.Cluster == "" {
		return ""
	}
	return "ON CLUSTER " + Quote(l.Cluster)
}

func (l Layout) engine(name string, args ...string) string {
	if l.Cluster != "" {
		// The path has no {shard}: a view joins local tables, so each server needs all rows.
		name = "Replicated" + name
		args = append([]string{"'/clickhouse/imaflow/{database}/{table}'", "'{replica}'"}, args...)
	}
	return name + "(" + strings.Join(args, ", ") + ")"
}

var comment = regexp.MustCompile(`(?m)^--.*\n`)

// Statements returns what takes a database from the version before to this one.
func (l Layout) Statements(version int) ([]string, error) {
	name := fmt.Sprintf("v%d.sql", version)
	functions := template.FuncMap{"onCluster": l.OnCluster, "engine": l.engine}
	script, err := template.New(name).Funcs(functions).ParseFS(files, name)
	if err != nil {
		return nil, err
	}
	var text strings.Builder
	if err := script.Execute(&text, nil); err != nil {
		return nil, err
	}
	var statements []string
	for statement := range strings.SplitSeq(comment.ReplaceAllString(text.String(), ""), ";\n") {
		if statement = strings.TrimSpace(statement); statement != "" {
			statements = append(statements, statement)
		}
	}
	return statements, nil
}
