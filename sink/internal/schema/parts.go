package schema

import (
	"context"
	"fmt"
	"regexp"
	"slices"

	"github.com/ClickHouse/ch-go"
	"github.com/ClickHouse/ch-go/proto"

	"github.com/imaflow/imaflow/sink/internal/native"
)

// Access says how much of version 2 a user found that it could use. Version 1 is always there.
type Access struct {
	// Lacks says in words what is missing, and why.
	Lacks []string

	parts map[string]bool
	// unreadable and unwritable hold tables of version 2.
	unreadable, unwritable map[string]bool
}

// HasPart reports whether the part of that name is in place.
func (a *Access) HasPart(name string) bool { return a.parts[name] }

// CanRead reports whether one of the schema's tables is there and may be read.
func (a *Access) CanRead(table string) bool { return !a.unreadable[table] }

// CanWrite reports whether one of the schema's tables is there and may be inserted into.
func (a *Access) CanWrite(table string) bool { return !a.unwritable[table] }

// Lack notes that what is missing for that reason.
func (a *Access) Lack(what, reason string) { a.Lacks = append(a.Lacks, what+": "+reason) }

var neededGrant = regexp.MustCompile(`grant (.+?)(\. |\.?$)`)

// Refusal returns why the server would not let this user run a statement, or else "".
func Refusal(err error) string {
	exception, ok := ch.AsException(err)
	if !ok || !exception.IsCode(native.CodeAccessDenied, proto.ErrReadonly, proto.ErrQueryIsProhibited, native.CodeSettingConstraint) {
		return ""
	}
	if grant := neededGrant.FindStringSubmatch(exception.Message); grant != nil {
		return "needs GRANT " + grant[1]
	}
	return exception.Message
}

// addParts applies the parts that are not yet in place.
func (l Layout) addParts(ctx context.Context, conn *native.Conn, parts []Part, tables map[string]table) (*Access, error) {
	access := &Access{parts: map[string]bool{}, unreadable: map[string]bool{}, unwritable: map[string]bool{}}
	var applied []string
	if tables["schema_parts"].comment == owner {
		var err error
		if applied, err = conn.Strings(ctx, "SELECT name FROM schema_parts"); err != nil && Refusal(err) == "" {
			return nil, fmt.Errorf("read its parts: %w", err)
		}
	}
	for i, part := range parts {
		obstacle := ""
		if !slices.Contains(applied, part.Name) {
			var err error
			if obstacle, err = l.addPart(ctx, conn, part, tables, len(access.parts) < i); err != nil {
				return nil, fmt.Errorf("part %s: %w", part.Name, err)
			}
		}
		if obstacle == "" {
			access.parts[part.Name] = true
		} else {
			access.Lack("schema part "+part.Name, obstacle)
		}
		if err := access.probe(ctx, conn, part); err != nil {
			return nil, err
		}
	}
	return access, nil
}

// addPart returns what keeps this user from adding the part, or "" once it is in place.
func (l Layout) addPart(ctx context.Context, conn *native.Conn, part Part, tables map[string]table, followsMissing bool) (obstacle string, err error) {
	if name := foreignTable(append([]string{"CREATE TABLE schema_parts"}, part.Statements...), tables); name != "" {
		return "rename the table " + name + ", which imaflow did not make", nil
	}
	if err = l.execAll(ctx, conn, part.Statements); err == nil {
		var name proto.ColStr
		name.Append(part.Name)
		err = conn.Do(ctx, ch.Query{Body: "INSERT INTO schema_parts (name) VALUES", Input: proto.Input{{Name: "name", Data: &name}}})
	}
	if reason := Refusal(err); reason != "" {
		return reason, nil
	}
	if followsMissing && ch.IsErr(err, proto.ErrUnknownTable, proto.ErrUnknownIdentifier) {
		return "needs an earlier part", nil
	}
	return "", err
}

// probe finds what the user may do with a part's tables, by reading and inserting no rows.
// A server's account of the grants would have to be worked out through roles and revocations.
func (a *Access) probe(ctx context.Context, conn *native.Conn, part Part) error {
	for _, statement := range part.Statements {
		kind, name := Created(statement)
		if kind != "TABLE" {
			continue
		}
		if !a.parts[part.Name] {
			a.unreadable[name], a.unwritable[name] = true, true
			continue
		}
		_, readErr := conn.Strings(ctx, "SELECT toString(ignore(*)) FROM "+name+" LIMIT 0")
		writeErr := conn.Exec(ctx, "INSERT INTO "+name+" SELECT * FROM "+name+" LIMIT 0")
		for _, err := range []error{readErr, writeErr} {
			if err != nil && Refusal(err) == "" {
				return fmt.Errorf("try the table %s: %w", name, err)
			}
		}
		a.unreadable[name], a.unwritable[name] = readErr != nil, writeErr != nil
		if readErr != nil {
			a.Lack("table "+name, "needs GRANT SELECT")
		}
	}
	return nil
}
