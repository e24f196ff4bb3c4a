package lookup_test

import (
	"crypto/sha256"
	"fmt"
	"os"
	"reflect"
	"regexp"
	"testing"
	"time"

	"github.com/imaflow/imaflow/sink/internal/dsn"
	"github.com/imaflow/imaflow/sink/internal/lookup"
	"github.com/imaflow/imaflow/sink/internal/reader"
	"github.com/imaflow/imaflow/testdata/fixture/fleet"
	"github.com/imaflow/imaflow/testdata/fixture/servers"
	"github.com/imaflow/imaflow/verify"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// No comparison can find a cause of doubt that the view gains and the rows below lack.
func TestTheViewIsTheOneThatTheShortcutKnows(t *testing.T) {
	schema, err := os.ReadFile("../schema/v2/80-verdicts.sql")
	must(t, err)
	view := regexp.MustCompile(`(?s)VIEW (IF NOT EXISTS )?verdicts .*?COMMENT`).Find(schema)
	if sum := fmt.Sprintf("%.6x", sha256.Sum256(view)); sum != "f88a0f4d9d04" {
		t.Errorf("The view verdicts has changed. If it has a new reason to doubt a stored verdict, have shortcut.go leave such hosts "+
			"to the view, and add them to TestTheShortcutAgreesWithTheView. Then put %s in this test.", sum)
	}
}

// Each host's name is a number, whose digits choose its rows in each table.
const (
	digits = `FROM (SELECT toString(number) AS host, number % 3 AS age, intDiv(number, 3) % 2 AS same, intDiv(number, 6) % 4 AS ends,
		intDiv(number, 24) % 2 AS good, intDiv(number, 48) AS other FROM numbers(384))`
	hour = `now64(3) + 3600 * `
)

var everyCase = []string{
	`INSERT INTO verdict_rows (host, version, digest, withdrawn, verdict, valid_until, checked, label_names, label_values)
		SELECT host, 5, if(other = 7, 0, 77), other = 1, if(good, 'trusted', 'untrusted'), ` + hour + `if(ends % 2, 1, -1), ['devices'], ['env'], ['a/"b'] ` + digits,
	`INSERT INTO host_rows (host, version, verdict_digest, valid_until) SELECT host, 4 + age, if(same, 77, 0), ` + hour + `if(ends > 1, 2, -2) ` + digits,
	`INSERT INTO outdated_rows (host, version) SELECT host, 2 + other ` + digits + ` WHERE other IN (2, 3)`,
	`INSERT INTO action_rows (host, action, time) SELECT host, ['retire', 'unpin', 'approve'][other - 3], now64(3) ` + digits + ` WHERE other IN (4, 5, 6)`,
}

func TestTheShortcutAgreesWithTheView(t *testing.T) {
	address := servers.ClickHouse(t)
	fleet.Store(t, address, fleet.Host{ID: "judged"})
	for _, statement := range everyCase {
		fleet.Ask(t, address, statement)
	}
	options, err := dsn.Parse(address, "", nil)
	must(t, err)
	db, err := reader.Open(options, 1)
	must(t, err)
	defer db.Close()
	ask := func(verdicts ...verify.Trust) []verify.Verdict {
		all, err := lookup.Fleet(t.Context(), db, lookup.Filter{Verdicts: verdicts})
		must(t, err)
		return all
	}

	// With this machine's clock behind, only the server's can end a verdict.
	lookup.SetClockAhead(t, -3*time.Hour)
	view, taken := map[string]verify.Verdict{}, 0
	for _, v := range ask() {
		view[v.Host] = v
	}
	for _, host := range fleet.Ask(t, address, "SELECT host FROM host_rows") {
		short, err := lookup.Undoubted(t.Context(), db, host)
		must(t, err)
		if short == nil {
			continue
		}
		if taken++; !reflect.DeepEqual(*short, view[host]) {
			t.Errorf("shortcut: %+v\n    view: %+v", *short, view[host])
		}
	}
	// Three kinds of other rows are harmless. Of each, 8 untrusted and 4 trusted hosts are plain.
	if want := 3*(8+4) + 1; taken != want {
		t.Errorf("the shortcut answered for %d hosts, want %d", taken, want)
	}

	t.Run("a verdict ends by the reader's clock, though the server's is behind", func(t *testing.T) {
		doubted, trusted := len(ask(verify.Unknown)), len(ask(verify.Trusted))
		lookup.SetClockAhead(t, 3*time.Hour)
		v, err := lookup.Host(t.Context(), db, "judged")
		must(t, err)
		if v.Verdict != verify.Unknown || len(ask(verify.Trusted)) != 0 || len(ask(verify.Unknown)) != doubted+trusted {
			t.Errorf("%s, with %d trusted and %d unknown", v.Verdict, len(ask(verify.Trusted)), len(ask(verify.Unknown)))
		}
	})
}
