// Package reader runs the queries of the programs that only read: the API, the console and `status`.
// It changes no setting, so it serves a ClickHouse user with readonly = 1.
package reader

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/ClickHouse/clickhouse-go/v2"
	"github.com/ClickHouse/clickhouse-go/v2/lib/driver"

	"github.com/imaflow/imaflow/sink/internal/dsn"
)

// DB has a pool of connections for each address of a DSN. They dial when they are needed. It is safe
// for concurrent use.
type DB struct {
	pools []pool
	// preferred is the pool to try first. It moves on when that fails: a server may be down, or where
	// the addresses are separate servers, not be the one with the tables.
	preferred atomic.Int32
}

type pool struct {
	driver.Conn
	name string
}

// Params fill a query's {name:Type} placeholders on the server, so they are never read as SQL.
type Params map[string]string

// The server reads a parameter as a field of tab-separated text.
var escapeParam = strings.NewReplacer(`\`, `\\`, "\t", `\t`, "\n", `\n`, "\r", `\r`, "\x00", `\0`)

// Open returns a DB that runs at most so many queries at once on a server; others wait. It does not connect.
func Open(options *clickhouse.Options, connections int) (*DB, error) {
	db := new(DB)
	for _, address := range options.Addr {
		one := *options
		one.Addr, one.MaxOpenConns, one.MaxIdleConns = []string{address}, connections, connections
		conn, err := clickhouse.Open(&one)
		if err != nil {
			return nil, errors.Join(fmt.Errorf("ClickHouse %s: %w", dsn.Describe(&one), err), db.Close())
		}
		db.pools = append(db.pools, pool{conn, dsn.Describe(&one)})
	}
	if len(db.pools) == 0 {
		return nil, errors.New("the ClickHouse DSN has no address")
	}
	return db, nil
}

// Close drops the connections.
func (db *DB) Close() (err error) {
	for _, p := range db.pools {
		err = errors.Join(err, p.Close())
	}
	return err
}

type traceKey struct{}

// WithTrace returns a context under which each query is shown to trace, from any goroutine, before it runs.
func WithTrace(ctx context.Context, trace func(sql string, params Params)) context.Context {
	return context.WithValue(ctx, traceKey{}, trace)
}

// Select returns a query's rows, with each column in the field of T that has its name as the tag `ch`.
// It returns as soon as ctx ends, and never part of an answer.
func Select[T any](ctx context.Context, db *DB, sql string, params Params) ([]T, error) {
	return Collect(ctx, db, sql, params, func(rows driver.Rows, row *T) error { return rows.ScanStruct(row) })
}

// Collect is Select with a function that scans each row, which is faster for long answers.
func Collect[T any](ctx context.Context, db *DB, sql string, params Params, scan func(driver.Rows, *T) error) ([]T, error) {
	if trace, ok := ctx.Value(traceKey{}).(func(string, Params)); ok {
		trace(sql, params)
	}
	escaped := make(clickhouse.Parameters, len(params))
	for name, value := range params {
		escaped[name] = escapeParam.Replace(value)
	}
	var failures error
	first, count := db.preferred.Load(), int32(len(db.pools))
	for try := range count {
		i := (first + try) % count
		answer, err := collect(ctx, db.pools[i], sql, escaped, scan)
		if err == nil {
			return answer, nil
		}
		// A caller that has gone says nothing of the server.
		if !errors.Is(ctx.Err(), context.Canceled) {
			db.preferred.CompareAndSwap(i, (i+1)%count)
		}
		if failures = errors.Join(failures, err); ctx.Err() != nil {
			break
		}
	}
	return nil, failures
}

func collect[T any](ctx context.Context, p pool, sql string, params clickhouse.Parameters, scan func(driver.Rows, *T) error) ([]T, error) {
	// The driver would send a deadline as a setting, which a read-only user may not change.
	querying, cancel := context.WithCancel(context.WithoutCancel(ctx))
	defer cancel()
	var answer []T
	done := make(chan error, 1)
	// Apart, because the driver does not heed its context in every wait for a server that hangs.
	go func() {
		rows, err := p.Query(clickhouse.Context(querying, clickhouse.WithParameters(params)), sql)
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
		done <- errors.Join(err, cmp.Or(rows.Close(), rows.Err()))
	}()
	select {
	case err := <-done:
		if err != nil {
			return nil, fmt.Errorf("ClickHouse %s: %w%s", p.name, err, dsn.Advice(err))
		}
		return answer, nil
	case <-ctx.Done():
		return nil, fmt.Errorf("ClickHouse %s did not answer in time: %w", p.name, context.Cause(ctx))
	}
}
