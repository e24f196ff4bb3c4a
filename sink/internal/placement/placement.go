// Package placement keeps a host's state from running ahead of its rows where a DSN leads to
// more than one server.
//
//   - Plain tables are on one server. A connection that reaches any other is refused.
//   - Replicated tables replicate one by one, in any order. So an insert waits for every live
//     replica, and a connection to a replica first waits until that has caught up.
//   - ClickHouse Cloud's Shared tables have one copy, of which a server may have a late listing.
//     So reads ask for sequential consistency.
package placement

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/ClickHouse/ch-go"

	"github.com/imaflow/imaflow/sink/internal/native"
	"github.com/imaflow/imaflow/sink/internal/schema"
)

// Placement says where a database's tables are.
type Placement struct {
	// Lack, unless empty, says why inserts wait only for a majority of the replicas.
	Lack string

	database, identity string
	replicated, shared bool
	// countsReplicas is set if each insert is to have a quorum of its own.
	countsReplicas bool
	tables         []string
}

var majority = ch.Setting{Key: "insert_quorum", Value: "auto", Important: true}

// MigrationSettings returns the settings of the connection that migrates.
func MigrationSettings(replicated bool) []ch.Setting {
	if replicated {
		return []ch.Setting{majority}
	}
	return nil
}

// Find looks at a migrated database. tables are those that a flush writes, in its order.
func Find(ctx context.Context, conn *native.Conn, tables []string) (*Placement, error) {
	home := describe(ctx, conn, conn.Options.Database)
	if home.err != nil {
		return nil, home.err
	}
	p := place(home, conn.Options.Database, tables)
	chosen := slices.ContainsFunc(conn.Options.Settings, func(s ch.Setting) bool { return s.Key == majority.Key && s != majority })
	if !p.replicated || chosen {
		return p, nil
	}
	_, err := quorum(ctx, conn, "schema_versions")
	p.countsReplicas = err == nil
	if p.Lack = schema.Refusal(err); p.Lack != "" {
		return p, nil
	}
	return p, err
}

func place(home Server, database string, tables []string) *Placement {
	return &Placement{
		database: database, identity: home.identity, tables: tables,
		replicated: strings.HasPrefix(home.engine, "Replicated"), shared: strings.HasPrefix(home.engine, "Shared"),
	}
}

// Strangers returns the addresses, other than Home's, that were not seen to hold the plain tables.
func (p *Placement) Strangers(servers Servers) (addresses []string) {
	if p.replicated || p.shared {
		return nil
	}
	for _, server := range servers {
		if server.identity != p.identity && server.Address != servers.Home().Address {
			addresses = append(addresses, server.Address)
		}
	}
	return addresses
}

// Settings returns the settings of every connection.
func (p *Placement) Settings() []ch.Setting {
	if p.shared {
		return []ch.Setting{ch.SettingInt("select_sequential_consistency", 1)}
	}
	return MigrationSettings(p.replicated)
}

// Admit readies or refuses a new connection, which may come in the middle of a flush.
func (p *Placement) Admit(ctx context.Context, conn *native.Conn) error {
	switch {
	case p.shared:
		return nil
	case p.replicated:
		// State is first, so that the rows which it covers are among those then waited for.
		for _, table := range slices.Backward(p.tables) {
			if err := p.CatchUp(ctx, conn, table); err != nil {
				return err
			}
		}
		return nil
	}
	server := describe(ctx, conn, p.database)
	if server.err == nil && server.identity != p.identity {
		return errors.New("it does not hold the tables that this processor started with, and they are not replicated; " +
			"if the database was moved or restored, restart the processor")
	}
	return server.err
}

// CatchUp waits until the connection's replica has what was written to a table through others.
func (p *Placement) CatchUp(ctx context.Context, conn *native.Conn, table string) error {
	if !p.replicated {
		return nil
	}
	return conn.Exec(ctx, "SYSTEM SYNC REPLICA "+table+" LIGHTWEIGHT")
}

// InsertSettings returns the settings of the next insert into a table.
func (p *Placement) InsertSettings(ctx context.Context, conn *native.Conn, table string) ([]ch.Setting, error) {
	if !p.countsReplicas {
		return nil, nil
	}
	replicas, err := quorum(ctx, conn, table)
	return []ch.Setting{{Key: majority.Key, Value: replicas, Important: true}}, err
}

// quorum returns how many replicas of a table are live, but no fewer than a majority.
func quorum(ctx context.Context, conn *native.Conn, table string) (string, error) {
	// Both counts are 0 while Keeper cannot be reached.
	counts, err := conn.Strings(ctx, "SELECT toString(greatest(active_replicas, intDiv(total_replicas, 2) + 1)) FROM system.replicas "+
		"WHERE database = currentDatabase() AND table = '"+table+"' AND total_replicas > 0")
	if err != nil {
		return "", err
	}
	if len(counts) != 1 {
		return "", fmt.Errorf("the server cannot count the replicas of %s: is Keeper up?", table)
	}
	return counts[0], nil
}
