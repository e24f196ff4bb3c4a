package schema

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/ClickHouse/ch-go"
	"github.com/ClickHouse/ch-go/proto"

	"github.com/imaflow/imaflow/sink/internal/native"
)

// ErrIncompatible marks a database that trying again will not make usable.
var ErrIncompatible = errors.New("incompatible database")

// owner is the comment on every table and view of ours.
const owner = "imaflow"

type table struct{ comment, engine string }

// Migrate brings the connection's database to Version, as far as its user may. It needs no lock:
// every statement can be repeated, and a version or part is recorded only once all of its
// statements have run.
func (l Layout) Migrate(ctx context.Context, conn *native.Conn) (*Access, error) {
	tables, err := listTables(ctx, conn)
	if err != nil {
		return nil, err
	}
	current, err := l.currentVersion(ctx, conn, tables)
	if err != nil {
		return nil, err
	}
	if current == 0 {
		if err := l.createVersion1(ctx, conn, tables); err != nil {
			return nil, fmt.Errorf("migrate to schema version 1: %w", err)
		}
	}
	parts, err := l.Parts()
	if err != nil {
		return nil, err
	}
	access, err := l.addParts(ctx, conn, parts, tables)
	if err == nil && current < Version && len(access.parts) == len(parts) {
		err = recordVersion(ctx, conn, Version)
	}
	if err != nil {
		return nil, fmt.Errorf("migrate to schema version %d: %w", Version, err)
	}
	if err := l.lightenMerges(ctx, conn); err != nil {
		return nil, fmt.Errorf("set how the tables merge: %w", err)
	}
	return access, l.syncInserts(ctx, conn, access)
}

func (l Layout) currentVersion(ctx context.Context, conn *native.Conn, tables map[string]table) (int, error) {
	versions := tables["schema_versions"]
	if versions.comment != owner {
		return 0, nil
	}
	var newest proto.ColUInt32
	query := ch.Query{Body: "SELECT max(version) AS newest FROM schema_versions", Result: proto.Results{{Name: "newest", Data: &newest}}}
	if err := conn.Do(ctx, query); err != nil {
		return 0, fmt.Errorf("read the schema version: %w", err)
	}
	replicated := strings.HasPrefix(versions.engine, "Replicated")
	switch {
	case len(newest) != 1:
		return 0, errors.New("read the schema version: no answer")
	case newest[0] > Version:
		return 0, fmt.Errorf("%w: its schema is version %d, newer than version %d that this imaflow knows; "+
			"nothing was changed: upgrade imaflow", ErrIncompatible, newest[0], Version)
	case replicated && l.Cluster == "":
		return 0, fmt.Errorf("%w: its tables are replicated: name their cluster with --clickhouse-cluster", ErrIncompatible)
	case !replicated && l.Cluster != "":
		return 0, fmt.Errorf("%w: its tables are not replicated: use a new database for cluster %q", ErrIncompatible, l.Cluster)
	}
	return int(newest[0]), nil
}

func (l Layout) createVersion1(ctx context.Context, conn *native.Conn, tables map[string]table) error {
	statements, err := l.Statements(1)
	if err != nil {
		return err
	}
	if name := foreignTable(statements, tables); name != "" {
		return fmt.Errorf("%w: it has a table %s that imaflow did not make; "+
			"nothing was changed: name another database in the DSN", ErrIncompatible, name)
	}
	if err := l.execAll(ctx, conn, statements); err != nil {
		return err
	}
	return recordVersion(ctx, conn, 1)
}

// foreignTable names someone else's table that the statements would silently adopt or replace.
func foreignTable(statements []string, tables map[string]table) string {
	for _, statement := range statements {
		_, name := Created(statement)
		if t, exists := tables[name]; exists && t.comment != owner {
			return name
		}
	}
	return ""
}

func (l Layout) execAll(ctx context.Context, conn *native.Conn, statements []string) error {
	for _, statement := range statements {
		if err := l.Exec(ctx, conn, statement); err != nil {
			return err
		}
	}
	return nil
}

func recordVersion(ctx context.Context, conn *native.Conn, version uint32) error {
	return conn.Do(ctx, ch.Query{
		Body:  "INSERT INTO schema_versions (version) VALUES",
		Input: proto.Input{{Name: "version", Data: proto.ColUInt32{version}}},
	})
}

func listTables(ctx context.Context, conn *native.Conn) (map[string]table, error) {
	var name, comment, engine proto.ColStr
	tables := map[string]table{}
	err := conn.Do(ctx, ch.Query{
		Body:   "SELECT name, comment, engine_full FROM system.tables WHERE database = currentDatabase()",
		Result: proto.Results{{Name: "name", Data: &name}, {Name: "comment", Data: &comment}, {Name: "engine_full", Data: &engine}},
		OnResult: func(context.Context, proto.Block) error {
			for i := range name.Rows() {
				tables[name.Row(i)] = table{comment: comment.Row(i), engine: engine.Row(i)}
			}
			return nil
		},
	})
	return tables, err
}
