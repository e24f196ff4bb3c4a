package read

import (
	"slices"
	"strings"
	"testing"

	"github.com/imaflow/imaflow/sink/internal/dsn"
	"github.com/imaflow/imaflow/sink/internal/reader"
	"github.com/imaflow/imaflow/testdata/fixture/fleet"
	"github.com/imaflow/imaflow/testdata/fixture/servers"
)

func TestShortcutsAgreeWithTheViews(t *testing.T) {
	address := servers.ClickHouse(t)
	fleet.Fill(t, address, 1000)
	options, err := dsn.Parse(address, "", nil)
	if err != nil {
		t.Fatal(err)
	}
	db, err := reader.Open(options, 1)
	if err != nil {
		t.Fatal(err)
	}
	defer db.Close()
	rows := func(sql string) []string {
		return fleet.Ask(t, address, "SELECT formatRow('TSV', *) AS line FROM ("+sql+") ORDER BY line")
	}
	for _, step := range []struct {
		name, change string
		unlisted     bool
	}{
		{"as stored", "SELECT 'nothing'", false},
		{"a host in doubt", "INSERT INTO host_rows SELECT * REPLACE (version + 1 AS version, bitNot(toUInt64(0)) AS doubtful) FROM host_rows WHERE host = 'host-001-0'", false},
		{"a list ahead of its host", "INSERT INTO host_rows SELECT * REPLACE (version + 1 AS version, 1 AS records) FROM host_rows WHERE host = 'host-002-0'", false},
		{"a firmware log that no quote covers", `INSERT INTO boot_rows SELECT * REPLACE (branch + 2 AS branch, false AS quoted, false AS attested,
			(SELECT min(fingerprint) FROM boot_contents) AS fingerprint) FROM boot_rows WHERE host < 'host-020'`, false},
		{"a firmware log that is disowned", `INSERT INTO boot_rows SELECT * REPLACE (branch + 4 AS branch, revision + 1 AS revision, false AS attested)
			FROM (SELECT * FROM boot_rows FINAL WHERE quoted AND host < 'host-010')`, false},
		{"an earlier boot", `INSERT INTO boot_rows SELECT * REPLACE (stream + 2 AS stream, 'earlier' AS boot_id, revision + 9 AS revision,
			(SELECT min(fingerprint) FROM boot_contents) AS fingerprint) FROM boot_rows`, false},
		{"a list of another edition", "INSERT INTO present_rows SELECT * REPLACE (version + 1 AS version, edition + 2 AS edition, 'other' AS name) FROM present_rows WHERE host = 'host-003-0'", true},
	} {
		fleet.Ask(t, address, step.change)
		devices, err := presentDevicesSQL(t.Context(), db)
		if err != nil || strings.Contains(devices, unlistedDevicesSQL) != step.unlisted {
			t.Errorf("%s: error %v, or the wrong choice in %s", step.name, err, devices)
		}
		for shortcut, view := range map[string]string{
			"SELECT host, name, toBool(proven), types, digests, ciphers, arrayMap(s -> toUInt32OrNull(s), sizes) FROM (" + devices + ")": `SELECT host, name,
				toBool(attested AND certain), target_names, target_root_digests, target_cipher_strings, target_key_sizes FROM devices WHERE present`,
			kernelsSQL: "SELECT host, attested, kernel FROM boots WHERE current AND kernel != ''",
			labelsSQL:  "SELECT host, labels FROM verdicts",
		} {
			if got, want := rows(shortcut), rows(view); len(want) < 1000 || !slices.Equal(got, want) {
				t.Errorf("%s: %d rows differ from the %d of %s", step.name, len(got), len(want), view)
			}
		}
	}
}
