package sink

import (
	"crypto/sha256"
	"fmt"
	"slices"
	"testing"

	"github.com/imaflow/imaflow/sink/internal/schema"
	"github.com/imaflow/imaflow/testdata/fixture"
	"github.com/imaflow/imaflow/testdata/fixture/servers"
)

func TestAReleasedSchemaNeverChanges(t *testing.T) {
	now, err := schema.Layout{}.Statements(1)
	must(t, err)
	if released := statements(t, "sink", "testdata", "schema-v1.sql"); !slices.Equal(now, released[:len(now)]) {
		t.Error("v1.sql differs from what users' databases hold: put the change in a new version")
	}
}

func TestADatabaseOfVersion1Opens(t *testing.T) {
	config, capture := Config{DSN: servers.ClickHouse(t)}, fixture.Named("template-ngv2-6.12")
	(&database{t: t, config: config}).run("sink", "testdata", "schema-v1.sql")
	d := open(t, config)

	d.expect(fmt.Sprint(schema.Version), "SELECT max(version) FROM schema_versions")
	d.expect(string(capture.Read(t, "dmsetup-table.txt")), `SELECT
		format('{}: {} {} {} {} {}\n', name, targets[1].begin, targets[1].len, target_name, device_name, attrs['start'])
		FROM devices WHERE present AND attested AND certain`)
	records := capture.Text(t, "runtime_measurements_count")
	d.expect("attested "+records, "SELECT status, attested_records FROM hosts")
	d.expect(records, "SELECT (SELECT count() FROM dm_events WHERE attested) + (SELECT count() FROM measurements)")
	d.expect("violation", "SELECT kind FROM anomalies")

	checkpoint := sha256.Sum256([]byte(d.checkpoints(capture.Name)[capture.Name]))
	if got := fmt.Sprintf("%X", checkpoint[:8]); got != "6B46E67B80BA55AA" {
		t.Errorf("the checkpoint's hash starts %s", got)
	}
	if secret, err := d.store.BeaconSecret(t.Context()); string(secret) != "the secret of a golden database." {
		t.Errorf("secret %q, %v", secret, err)
	}

	feed(t, fixture.Named("uefi-6.12"), d)
	d.flush()
	d.expect("2", "SELECT uniqExact(host) FROM devices WHERE attested")
}
