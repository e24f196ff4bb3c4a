// Package read asks ClickHouse for what the console's pages show. It needs only an analyst's grants.
package read

import (
	"context"
	"strconv"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/imaflow/imaflow/sink/internal/reader"
)

// A batch runs the queries of one page side by side. They share their parameters.
type batch struct {
	*errgroup.Group
	ctx    context.Context
	db     *reader.DB
	params reader.Params
}

func newBatch(ctx context.Context, db *reader.DB, now time.Time) *batch {
	group, ctx := errgroup.WithContext(ctx)
	return &batch{group, ctx, db, reader.Params{"now": strconv.FormatInt(now.UnixMilli(), 10)}}
}

// text returns the placeholder of a new parameter. It must not be called once a query has started.
func (b *batch) text(value string) string {
	name := "p" + strconv.Itoa(len(b.params))
	b.params[name] = value
	return "{" + name + ":String}"
}

// all starts a query.
func all[T any](b *batch, into *[]T, sql string) {
	b.Go(func() (err error) {
		*into, err = reader.Select[T](b.ctx, b.db, sql, b.params)
		return err
	})
}

// one starts a query of at most one row. Without a row, into stays as it is.
func one[T any](b *batch, into *T, sql string) {
	b.Go(func() error {
		rows, err := reader.Select[T](b.ctx, b.db, sql, b.params)
		if len(rows) > 0 {
			*into = rows[0]
		}
		return err
	})
}

// Pulse says whether results are still being stored.
type Pulse struct {
	// LastHeard is the time of the newest message of any host, or nil if there has been none.
	LastHeard *time.Time `ch:"last_heard"`
}

const (
	nowSQL = `fromUnixTimestamp64Milli({now:Int64}, 'UTC')`
	// A listed host that has never reported has no time, and one from the future would hide an outage.
	// A replaced row is no newer than its successor, so this needs no FINAL.
	pulseSQL = `SELECT maxOrNull(last_seen) AS last_heard FROM host_rows
		WHERE toUnixTimestamp64Milli(last_seen) > 0 AND last_seen < ` + nowSQL + ` + INTERVAL 1 MINUTE`
)

// severityRank is 1 for info and 4 for critical.
func severityRank(column string) string {
	return "indexOf(['info', 'warning', 'high', 'critical'], " + column + ")"
}
