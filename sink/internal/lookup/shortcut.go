package lookup

import (
	"context"
	"strconv"
	"time"

	"github.com/ClickHouse/clickhouse-go/v2/lib/driver"

	"github.com/imaflow/imaflow/sink/internal/reader"
	"github.com/imaflow/imaflow/verify"
)

// Planning the view's joins takes the server several times as long as reading one host's rows. So a
// host for which the view would only repeat its stored verdict is read without the view. Whatever could
// cast doubt on that verdict is left to the view, and a test holds the two together.

const selectStored = `SELECT host, boot_id, CAST(verdict AS String), toUnixTimestamp64Milli(valid_until), reason,
	arrayStringConcat(checked, ','), toJSONString(mapFromArrays(label_names, label_values)), CAST(key_source AS String),
	concat('[', arrayStringConcat(unresolved.json, ','), ']'), version, digest, withdrawn
FROM verdict_rows FINAL WHERE host = {host:String}`

// selectLatest gives the host's row, and a row of zeros for each thing that may overrule a verdict.
const selectLatest = `SELECT version, verdict_digest, toUnixTimestamp64Milli(valid_until), toUnixTimestamp64Milli(now64(3))
FROM host_rows FINAL WHERE host = {host:String}
UNION ALL SELECT 0, 0, 0, 0 FROM outdated_rows WHERE host = {host:String} AND version >= {version:UInt64}
UNION ALL SELECT 0, 0, 0, 0 FROM action_rows WHERE host = {host:String} AND action IN ('retire', 'unpin')`

type storedVerdict struct {
	verify.Verdict
	version, digest uint64
	withdrawn       bool
}

type latestRow struct {
	version, digest       uint64
	validUntil, serverNow int64
}

// undoubted returns nil if only the view can tell.
func undoubted(ctx context.Context, db *reader.DB, host string) (*verify.Verdict, error) {
	s := newScanner()
	rows, err := reader.Collect(ctx, db, selectStored, reader.Params{"host": host}, func(rows driver.Rows, v *storedVerdict) error {
		return s.scan(rows, &v.Verdict, &v.version, &v.digest, &v.withdrawn)
	})
	if err != nil || len(rows) != 1 || rows[0].Host != host || rows[0].withdrawn || rows[0].digest == 0 {
		return nil, err
	}
	stored := &rows[0]
	params := reader.Params{"host": host, "version": strconv.FormatUint(stored.version, 10)}
	latest, err := reader.Collect(ctx, db, selectLatest, params, func(rows driver.Rows, l *latestRow) error {
		return rows.Scan(&l.version, &l.digest, &l.validUntil, &l.serverNow)
	})
	if err != nil || len(latest) != 1 || latest[0].digest != stored.digest || latest[0].version < stored.version {
		return nil, err
	}
	if latest[0].version > stored.version {
		stored.ValidUntil = time.UnixMilli(latest[0].validUntil).UTC()
	}
	if stored.Verdict.Verdict == verify.Trusted && stored.ValidUntil.UnixMilli() <= latest[0].serverNow {
		return nil, nil
	}
	return new(stored.At(now())), nil
}
