package schema

import (
	"context"
	"fmt"
	"strings"

	"github.com/imaflow/imaflow/sink/internal/native"
)

// busy lists the tables that every quote or every boot is written to.
var busy = []string{"host_rows", "base_rows", "present_rows", "device_rows", "event_rows", "watermark_rows"}

// lightenMerges stops a recent server from working out statistics of every column at every merge.
// It is no loss if that is refused, and a value that a table has already is left alone.
func (l Layout) lightenMerges(ctx context.Context, conn *native.Conn) error {
	const setting = "materialize_statistics_on_merge"
	known, err := conn.Strings(ctx, "SELECT name FROM system.merge_tree_settings WHERE name = '"+setting+"'")
	if len(known) == 0 {
		return ignoreRefusal(err)
	}
	tables, err := listTables(ctx, conn)
	for _, name := range busy {
		if t := tables[name]; err == nil && t.comment == owner && !strings.Contains(t.engine, setting) {
			err = l.Exec(ctx, conn, fmt.Sprintf("ALTER TABLE %s %s MODIFY SETTING %s = 0", name, l.OnCluster(), setting))
		}
	}
	return ignoreRefusal(err)
}

func ignoreRefusal(err error) error {
	if Refusal(err) != "" {
		return nil
	}
	return err
}
