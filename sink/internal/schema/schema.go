// Package schema holds the tables and views, and brings a database up to date with them.
//
// Version 1 is v1.sql, which never changes. Version 2 adds parts to it, one for each file in v2/,
// in the order of their names. A part is in place whole or not at all, as far as its users can
// tell, and a processor goes on without one that it may not create. So a part keeps these rules:
//
//   - Every statement can be repeated, and run by two processors at once.
//   - A processor of version 1 can still insert its columns into the tables of version 1.
//   - A view of version 1 keeps its columns, and reads only what that version's analysts may read.
//
// A part can use the templates that any file defines.
package schema

import (
	"embed"
	"io/fs"
	"path"
	"regexp"
	"strings"
	"text/template"
)

// Version is the newest schema that this build knows.
const Version = 2

//go:embed v1.sql v2/*.sql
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

// A Part is one file of version 2.
type Part struct {
	// Name is the file's, without its number and extension.
	Name       string
	Statements []string
}

// Parts returns the parts of version 2, in the order in which they are applied.
func (l Layout) Parts() ([]Part, error) {
	scripts, err := l.scripts()
	if err != nil {
		return nil, err
	}
	paths, err := fs.Glob(files, "v2/*.sql")
	if err != nil {
		return nil, err
	}
	parts := make([]Part, len(paths))
	for i, file := range paths {
		parts[i].Name = strings.TrimLeft(strings.TrimSuffix(path.Base(file), ".sql"), "0123456789-")
		if parts[i].Statements, err = render(scripts, path.Base(file)); err != nil {
			return nil, err
		}
	}
	return parts, nil
}

// Statements returns what takes a database from the version before to this one.
func (l Layout) Statements(version int) ([]string, error) {
	if version == 1 {
		scripts, err := l.scripts()
		if err != nil {
			return nil, err
		}
		return render(scripts, "v1.sql")
	}
	parts, err := l.Parts()
	var statements []string
	for _, part := range parts {
		statements = append(statements, part.Statements...)
	}
	return statements, err
}

func (l Layout) scripts() (*template.Template, error) {
	functions := template.FuncMap{"onCluster": l.OnCluster, "engine": l.engine, "list": func(items ...string) []string { return items }}
	return template.New("").Funcs(functions).ParseFS(files, "v1.sql", "v2/*.sql")
}

func render(scripts *template.Template, name string) ([]string, error) {
	var text strings.Builder
	if err := scripts.ExecuteTemplate(&text, name, nil); err != nil {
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

var creation = regexp.MustCompile(`^CREATE (?:OR REPLACE )?(TABLE|VIEW|MATERIALIZED VIEW) (?:IF NOT EXISTS )?(\w+)`)

// Created returns the kind and name of what a statement creates, or empty strings.
func Created(statement string) (kind, name string) {
	if match := creation.FindStringSubmatch(statement); match != nil {
		return match[1], match[2]
	}
	return "", ""
}
