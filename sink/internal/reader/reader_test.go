package reader

import (
	"strings"
	"testing"

	"github.com/imaflow/imaflow/sink/internal/dsn"
	"github.com/imaflow/imaflow/testdata/fixture/servers"
)

// A fleet that is cut short could lack its one untrusted host.
func TestAnAnswerThatFailsHalfWayGivesNoRows(t *testing.T) {
	options, err := dsn.Parse(servers.ClickHouse(t), "", nil)
	if err != nil {
		t.Fatal(err)
	}
	db, err := Open(options, 1)
	if err != nil {
		t.Fatal(err)
	}
	defer db.Close()
	rows, err := Select[struct {
		N uint8 `ch:"n"`
	}](t.Context(), db, "SELECT throwIf(number = 50000, 'half way') AS n FROM numbers(100000) SETTINGS max_block_size = 100", nil)
	if err == nil || !strings.Contains(err.Error(), "half way") || rows != nil {
		t.Errorf("%d rows, with %v", len(rows), err)
	}
}
