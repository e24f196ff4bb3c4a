package sink

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"reflect"
	"strings"
	"time"

	"github.com/ClickHouse/clickhouse-go/v2"
	"github.com/ClickHouse/clickhouse-go/v2/lib/driver"

	"github.com/imaflow/imaflow/sink/internal/jsonvalue"
	"github.com/imaflow/imaflow/sink/internal/placement"
)

// Rows streams a query's answer.
type Rows struct {
	conn   driver.Conn
	cancel context.CancelFunc
	rows   driver.Rows // nil for a statement with no answer
	types  []driver.ColumnType
	values []json.RawMessage
	err    error
	notes  []string
	// explainEmpty, unless nil, may say why there was no row. A row clears it.
	explainEmpty func() string
}

// The server reads a parameter as a field of tab-separated text.
var escapeParam = strings.NewReplacer(`\`, `\\`, "\t", `\t`, "\n", `\n`)

// Query runs one SQL statement, or the Question of that name. The server fills {name:Type}
// placeholders from params, so their values are never read as SQL. It creates and migrates nothing.
func Query(ctx context.Context, config Config, sqlOrName string, params map[string]string) (*Rows, error) {
	sql, params, err := resolve(sqlOrName, params)
	if err != nil {
		return nil, err
	}
	question, isQuestion := FindQuestion(sqlOrName)
	if isQuestion {
		if sql, err = narrow(ctx, config, sql, params); err != nil {
			return nil, err
		}
	}
	rows, err := run(ctx, config, sql, params)
	if isQuestion && lacksSchema(err) && strings.Contains(sql, "present_devices") {
		// The questions ask only for present devices, so version 1's view gives the same answer more slowly.
		rows, err = run(ctx, config, strings.ReplaceAll(sql, "present_devices", "devices"), params)
	}
	if older, ok := fallbacks[question.Name]; ok && lacksSchema(err) && params[labelParam] == "" {
		if rows, err = run(ctx, config, older.sql, params); err == nil {
			rows.notes = append(rows.notes, older.note)
		}
	}
	if hint, ok := emptyHints[question.Name]; ok && err == nil {
		rows.explainEmpty = func() string { return hint.explain(ctx, config) }
	}
	return rows, err
}

func run(ctx context.Context, config Config, sql string, params map[string]string) (*Rows, error) {
	options, err := config.options()
	if err != nil {
		return nil, err
	}
	if len(options.Addr) > 1 {
		// Where the addresses are separate servers, only one has the rows.
		options.Addr, options.ConnOpenStrategy = placement.Seek(ctx, newConn(options)), clickhouse.ConnOpenInOrder
	}
	conn, err := clickhouse.Open(options)
	if err != nil {
		return nil, fmt.Errorf("ClickHouse %s: %w", describe(options), err)
	}
	escaped := clickhouse.Parameters{}
	for name, value := range params {
		escaped[name] = escapeParam.Replace(value)
	}
	ctx, cancel := context.WithCancel(ctx)
	// Ping first, so that a connection closed early is not taken for a statement with no answer.
	var rows driver.Rows
	if err = conn.Ping(ctx); err == nil {
		rows, err = conn.Query(clickhouse.Context(ctx, clickhouse.WithParameters(escaped)), sql)
		if err == io.EOF { //nolint:errorlint // The bare value is the driver's "no answer"; a wrapped one is a broken connection.
			return &Rows{conn: conn, cancel: cancel}, nil
		}
	}
	if err != nil {
		cancel()
		return nil, errors.Join(fmt.Errorf("ClickHouse %s: %w%s", describe(options), err, advice(err)), conn.Close())
	}
	return &Rows{conn: conn, cancel: cancel, rows: rows, types: rows.ColumnTypes()}, nil
}

// Columns returns the names of the columns.
func (r *Rows) Columns() []string {
	if r.rows == nil {
		return nil
	}
	return r.rows.Columns()
}

// Next moves to the next row. When it returns false, see Err.
func (r *Rows) Next() bool {
	if r.rows == nil || r.err != nil || !r.rows.Next() {
		return false
	}
	r.explainEmpty = nil
	cells := make([]any, len(r.types))
	for i, t := range r.types {
		cells[i] = reflect.New(t.ScanType()).Interface()
	}
	if r.err = r.rows.Scan(cells...); r.err != nil {
		return false
	}
	r.values = make([]json.RawMessage, len(cells))
	for i, cell := range cells {
		if day, ok := cell.(*time.Time); ok && !strings.Contains(r.types[i].DatabaseTypeName(), "DateTime") {
			cell = day.Format(time.DateOnly)
		}
		r.values[i] = jsonvalue.Append(nil, reflect.ValueOf(cell))
	}
	return true
}

// Values returns the row, each value as JSON: numbers of any width as numbers, times in RFC 3339,
// arrays and unnamed tuples as arrays, maps and named tuples as objects. The caller may keep them.
func (r *Rows) Values() []json.RawMessage { return r.values }

// Err returns the error that ended the rows early.
func (r *Rows) Err() error {
	if r.err != nil || r.rows == nil {
		return r.err
	}
	return r.rows.Err()
}

// Notes returns what a person should know beside a Question's answer: what it had to leave out,
// or why it is empty. Call it after the last row.
func (r *Rows) Notes() []string {
	if r.explainEmpty != nil && r.Err() == nil {
		if note := r.explainEmpty(); note != "" {
			r.notes = append(r.notes, note)
		}
		r.explainEmpty = nil
	}
	return r.notes
}

// Close ends the query and its connection.
func (r *Rows) Close() error {
	r.cancel()
	if r.rows != nil {
		_ = r.rows.Close() // It repeats Err, or reports the cancellation above.
	}
	return r.conn.Close()
}
