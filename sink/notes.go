package sink

import "context"

// A fallback answers a question from schema version 1, for a reader who cannot use what it has gained.
type fallback struct{ sql, note string }

var fallbacks = map[string]fallback{
	"not-attested": {
		sql: `SELECT host, status, records, attested_records, last_seen, last_quote, fresh, key_source, pending_boot_id
			FROM hosts WHERE status != 'attested'
			ORDER BY indexOf(['broken', 'unattested', 'silent', 'pending'], status), host LIMIT {limit:UInt64}`,
		note: "hosts past their deadline are left out, since the view host_deadlines cannot be read: " +
			"run deploy/clickhouse/grants.sql again, and upgrade the processors",
	},
}

func lacksSchema(err error) bool {
	code := errorCode(err)
	return code == codeAccessDenied || code == codeUnknownTable
}

// An emptyHint tells "none" from "never looked". Its note applies if sql gives no row.
type emptyHint struct{ sql, note string }

var emptyHints = map[string]emptyHint{
	"ran-hash": {
		sql:  "SELECT record FROM measurement_rows LIMIT 1",
		note: "no measurements are stored, so this does not show that no host ran it: start the processors with --store-measurements",
	},
}

func (h emptyHint) explain(ctx context.Context, config Config) string {
	rows, err := run(ctx, config, h.sql, nil)
	if err != nil {
		return ""
	}
	defer func() { _ = rows.Close() }()
	if rows.Next() || rows.Err() != nil {
		return ""
	}
	return h.note
}
