// Package reader runs the queries of the programs that only read: the API, the console and `status`.
// It changes no setting, so it serves a ClickHouse user with readonly = 1.
package reader

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/ClickHouse/clickhouse-go/v2"
	"github.com/ClickHouse/clickhouse-go/v2/lib/driver"

	"github.com/imaflow/imaflow/sink/internal/dsn"
	"github.com/imaflow/imaflow/sink/internal/placement"
)

// surveyTimeout is how long a new connection waits for the slowest of a DSN's addresses.
const surveyTimeout = 2 * time.Second

// DB is a pool of connections that dial when they are needed. It is safe for concurrent use.
type DB struct {
	conn driver.Conn
	name string
}

// Params fill a query's {name:Type} placeholders on the server, so they are never read as SQL.
type Params map[string]string

// The server reads a parameter as a field of tab-separated text.
var escapeParam = strings.NewReplacer(`\`, `\\`, "\t", `\t`, "\n", `\n`, "\r", `\r`, "\x00", `\0`)

// Open returns a pool that runs at most so many queries at once; others wait. It does not connect.
func Open(options *clickhouse.Options, connections int) (*DB, error) {
	pool := *options
	pool.MaxOpenConns, pool.MaxIdleConns = connections, connections
	if len(pool.Addr) > 1 {
		pool.DialStrategy = dialHomeFirst
	}
	conn, err := clickhouse.Open(&pool)
	if err != nil {
		return nil, fmt.Errorf("ClickHouse %s: %w", dsn.Describe(options), err)
	}
	return &DB{conn: conn, name: dsn.Describe(options)}, nil
}

// dialHomeFirst dials a server that has the tables: where the addresses are separate servers, only one does.
func dialHomeFirst(ctx context.Context, _ int, options *clickhouse.Options, dial clickhouse.Dial) (clickhouse.DialResult, error) {
	surveying, cancel := context.WithTimeout(ctx, surveyTimeout)
	defer cancel()
	servers, err := placement.Survey(surveying, dsn.NewConn(options))
	if err != nil {
		return clickhouse.DialResult{}, err
	}
	return dial(ctx, servers.Home().Address, options)
}

// Close drops the connections.
func (db *DB) Close() error { return db.conn.Close() }

// Select returns a query's rows, with each column in the field of T that has its name as the tag `ch`.
// It returns as soon as ctx ends, and never part of an answer.
func Select[T any](ctx context.Context, db *DB, sql string, params Params) ([]T, error) {
	return Collect(ctx, db, sql, params, func(rows driver.Rows, row *T) error { return rows.ScanStruct(row) })
}

// Collect is Select with a function that scans each row, which is faster for long answers.
func Collect[T any](ctx context.Context, db *DB, sql string, params Params, scan func(driver.Rows, *T) error) ([]T, error) {
	// The driver would send a deadline as a setting, which a read-only user may not change.
	querying, cancel := context.WithCancel(context.WithoutCancel(ctx))
	defer cancel()
	escaped := make(clickhouse.Parameters, len(params))
	for name, value := range params {
		escaped[name] = escapeParam.Replace(value)
	}
	var answer []T
	done := make(chan error, 1)
	// Apart, because the driver does not heed its context in every wait for a server that hangs.
	go func() {
		rows, err := db.conn.Query(clickhouse.Context(querying, clickhouse.WithParameters(escaped)), sql)
		if err != nil {
			done <- err
			return
		}
		for err == nil && rows.Next() {
			if len(answer) == cap(answer) {
				// Append would grow a long answer by only a quarter, and copy it many times.
				answer = slices.Grow(answer, len(answer))
			}
			var row T
			answer = append(answer, row)
			err = scan(rows, &answer[len(answer)-1])
		}
		done <- errors.Join(err, rows.Close())
	}()
	select {
	case err := <-done:
		if err != nil {
			return nil, fmt.Errorf("ClickHouse %s: %w%s", db.name, err, dsn.Advice(err))
		}
		return answer, nil
	case <-ctx.Done():
		return nil, fmt.Errorf("ClickHouse %s did not answer in time: %w", db.name, context.Cause(ctx))
	}
}
