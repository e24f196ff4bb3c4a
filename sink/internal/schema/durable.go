package schema

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/imaflow/imaflow/sink/internal/native"
)

// durable has a table sync a new part and its directory before it answers the insert, and a
// merged part before it deletes the sources.
var durable = []string{"fsync_after_insert = 1", "fsync_part_directory = 1", "min_rows_to_fsync_after_merge = 1"}

// syncInserts makes every table of ours survive a power cut. Kafka's offsets are committed on the
// strength of an insert's answer, which ClickHouse otherwise gives before the rows are on disk.
// A setting that a table has already, whatever its value, is left to whoever chose it.
func (l Layout) syncInserts(ctx context.Context, conn *native.Conn, access *Access) error {
	tables, err := listTables(ctx, conn)
	if err != nil {
		return err
	}
	for _, name := range slices.Sorted(maps.Keys(tables)) {
		t := tables[name]
		// A Shared engine has put its rows in object storage by the time it answers.
		if t.comment != owner || !strings.Contains(t.engine, "MergeTree") || strings.HasPrefix(t.engine, "Shared") {
			continue
		}
		missing := slices.DeleteFunc(slices.Clone(durable), func(setting string) bool {
			return strings.Contains(t.engine, strings.TrimSuffix(setting, "1"))
		})
		if len(missing) == 0 {
			continue
		}
		err := l.Exec(ctx, conn, fmt.Sprintf("ALTER TABLE %s %s MODIFY SETTING %s", Quote(name), l.OnCluster(), strings.Join(missing, ", ")))
		if Refusal(err) != "" {
			access.Lack("inserts that survive a power cut", "needs GRANT ALTER SETTINGS")
			return nil
		}
		if err != nil {
			return fmt.Errorf("make %s sync its inserts: %w", name, err)
		}
	}
	return nil
}
