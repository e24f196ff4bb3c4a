package schema

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/imaflow/imaflow/sink/internal/native"
)

// History lists the tables whose rows may expire, by their column stored.
var History = []string{
	"file_failure_rows",
	"event_rows",
	"measurement_rows",
	"anomaly_rows",
	"resolved_finding_rows",
	"verdict_change_rows",
}

// SetRetention makes history expire. Devices, watermarks and checkpoints describe the present,
// however old they are, so they never do.
func (l Layout) SetRetention(ctx context.Context, conn *native.Conn, access *Access, keep time.Duration) error {
	tables, err := listTables(ctx, conn)
	if err != nil {
		return err
	}
	ttl := fmt.Sprintf("TTL stored + toIntervalSecond(%d)", keep/time.Second)
	for _, name := range History {
		// Changing a TTL reads the whole table: do it only once, and do not wait for it.
		if strings.Contains(tables[name].engine, ttl) || !access.CanWrite(name) {
			continue
		}
		alter := fmt.Sprintf("ALTER TABLE %s %s MODIFY %s SETTINGS alter_sync = 0", name, l.OnCluster(), ttl)
		err := l.Exec(ctx, conn, alter)
		if _, added := access.unwritable[name]; added && Refusal(err) != "" {
			access.Lack("retention of "+name, Refusal(err))
		} else if err != nil {
			return fmt.Errorf("set the retention of %s: %w", name, err)
		}
	}
	return nil
}
