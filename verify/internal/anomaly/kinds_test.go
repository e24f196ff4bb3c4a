package anomaly

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/imaflow/imaflow/testdata/fixture"
)

func TestTheManualSaysWhatResolvesEachKind(t *testing.T) {
	page, err := os.ReadFile(filepath.Join(fixture.Root(), "docs", "verdicts.md"))
	if err != nil {
		t.Fatal(err)
	}
	_, table, _ := strings.Cut(string(page), "| Is resolved by |\n")
	table, _, _ = strings.Cut(table, "\n\n")
	rows := map[string]int{}
	for line := range strings.Lines(table) {
		for i, name := range strings.Split(strings.Split(line, "|")[2], "`") {
			if i%2 == 1 {
				rows[name]++
			}
		}
	}
	for k := range kindCount {
		if rows[k.String()] != 1 {
			t.Errorf("%s is in %d rows of the table", k, rows[k.String()])
		}
		delete(rows, k.String())
	}
	if len(rows) > 0 {
		t.Errorf("no such kinds: %v", rows)
	}
}
