package sink

import (
	"context"
	"fmt"

	"github.com/ClickHouse/clickhouse-go/v2/lib/driver"

	"github.com/imaflow/imaflow/sink/internal/reader"
	"github.com/imaflow/imaflow/verify"
)

// ReadHostStatus returns a host's row of the view hosts, or an error if it has none. It only reads.
// Version, Doubtful, Deadline and LastQuote stay zero.
func ReadHostStatus(ctx context.Context, config Config, host string) (verify.HostStatus, error) {
	db, err := openReader(config)
	if err != nil {
		return verify.HostStatus{}, err
	}
	defer db.Close()
	return readHostStatus(ctx, db, host)
}

func readHostStatus(ctx context.Context, db *reader.DB, host string) (verify.HostStatus, error) {
	params := reader.Params{"host": host}
	found, err := reader.Collect(ctx, db, `SELECT host, boot_id, generation, stream, records, attested_records, pending_boot_id,
		CAST(status AS String), last_seen, fresh, CAST(key_source AS String), key_fingerprint, kafka_partition, kafka_offset
		FROM hosts WHERE host = {host:String}`, params, func(rows driver.Rows, s *verify.HostStatus) error {
		return rows.Scan(&s.Host, &s.BootID, &s.Generation, &s.Stream, &s.Records, &s.AttestedRecords, &s.PendingBootID,
			(*string)(&s.Status), &s.LastSeen, &s.Fresh, &s.KeySource, &s.KeyFingerprint, &s.Position.Partition, &s.Position.Offset)
	})
	if err != nil {
		return verify.HostStatus{}, err
	}
	if len(found) > 0 {
		return found[0], nil
	}
	hint := ""
	if alike, _ := selectTexts(ctx, db, `SELECT host AS text FROM hosts
		WHERE lower(substringIndex(host, '.', 1)) = lower(substringIndex(trimBoth({host:String}), '.', 1)) ORDER BY host LIMIT 1`, params); len(alike) > 0 {
		hint = fmt.Sprintf(". Did you mean %q?", alike[0])
	}
	return verify.HostStatus{}, fmt.Errorf("there is no host %.300q: none has reported under that id, and no inventory lists it%s", host, hint)
}
