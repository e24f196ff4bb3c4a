package sink

import (
	"errors"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/imaflow/imaflow/sink/internal/schema"
	"github.com/imaflow/imaflow/testdata/fixture"
	"github.com/imaflow/imaflow/testdata/fixture/servers"
	"github.com/imaflow/imaflow/verify"
)

var sqlComment = regexp.MustCompile(`(?m)^--.*\n`)

func statements(t testing.TB, path ...string) []string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(fixture.Root(), filepath.Join(path...)))
	must(t, err)
	return strings.Split(strings.TrimSuffix(strings.TrimSpace(sqlComment.ReplaceAllString(string(text), "")), ";"), ";\n")
}

func (d *database) run(path ...string) {
	d.t.Helper()
	for _, statement := range statements(d.t, path...) {
		d.rows(statement)
	}
}

const definitions = "SELECT name, create_table_query, total_rows FROM system.tables WHERE database = currentDatabase() ORDER BY name"

func TestAnIncompatibleDatabaseIsLeftAlone(t *testing.T) {
	d := &database{t: t, config: Config{DSN: servers.ClickHouse(t), Retention: time.Hour}}
	refused := func(config Config, want string) {
		t.Helper()
		before := d.text(definitions)
		_, err := OpenClickHouse(t.Context(), config)
		if wantError(t, err, want); !errors.Is(err, ErrIncompatible) {
			t.Errorf("%v is not ErrIncompatible", err)
		}
		d.expect(before, definitions)
	}
	d.rows("CREATE TABLE hosts (name String) ENGINE = Memory")
	refused(d.config, "a table hosts that imaflow did not make")
	d.rows("DROP TABLE hosts")

	open(t, Config{DSN: d.config.DSN})
	refused(Config{DSN: d.config.DSN, Cluster: "main"}, "not replicated")

	d.rows("INSERT INTO schema_versions (version) SELECT max(version) + 1 FROM schema_versions")
	d.rows("DROP VIEW devices")
	refused(d.config, "upgrade imaflow")
}

func TestAnInterruptedMigrationIsFinished(t *testing.T) {
	d := &database{t: t, config: Config{DSN: servers.ClickHouse(t)}}
	all, err := schema.Layout{}.Statements(1)
	must(t, err)
	for _, statement := range all[:4] {
		d.rows(statement)
	}
	open(t, d.config).expect("0", "SELECT count() FROM devices")
}

func allStatements(t testing.TB, layout schema.Layout) (all []string) {
	for version := 1; version <= schema.Version; version++ {
		added, err := layout.Statements(version)
		must(t, err)
		all = append(all, added...)
	}
	return all
}

// There is no Keeper to run these on, so the server only parses them.
func TestReplicatedStatementsParse(t *testing.T) {
	d := &database{t: t, config: Config{DSN: servers.ClickHouse(t)}}
	for _, statement := range allStatements(t, schema.Layout{Cluster: "main`1"}) {
		parsed := d.text("SELECT formatQuerySingleLine({sql:String})", "sql="+statement)
		isTable := strings.HasPrefix(parsed, "CREATE TABLE")
		if !strings.Contains(parsed, "ON CLUSTER `main\\`1`") || isTable != strings.Contains(parsed, "ENGINE = Replicated") {
			t.Errorf("not replicated: %s", parsed)
		}
	}
}

func TestRetentionKeepsWhatLiveRowsNeed(t *testing.T) {
	dsn := servers.ClickHouse(t)
	for _, how := range []string{"option", "script"} {
		d := open(t, Config{DSN: dsn + how})
		expired, recent, current := origin("a", 1), origin("a", 2), origin("a", 3)
		for _, o := range []verify.Origin{expired, recent, current} {
			o.Time = time.Unix(0, 0) // A host must not be able to expire its own history.
			d.Event(load(o, 1, 10, "root"))
			d.Measurement(&verify.Measurement{Origin: o, Record: 2, PCR: 10})
			d.Anomaly(&verify.Anomaly{ID: o.BootID, Host: "a", Stream: o.Stream, Branch: o.Branch, Record: 1, PCR: 10})
			d.Device(device(o, 1, 1, "root"))
			d.attest(o, 10, 2)
		}
		d.hosts.Append(status(current, 1), []byte("state"))
		d.flush()
		const age = " UPDATE stored = now() - INTERVAL 100 DAY WHERE stream != "
		for table, spared := range map[string]string{"event": "2", "measurement": "2", "anomaly": "2", "device": "0", "watermark": "0"} {
			d.rows("ALTER TABLE " + table + "_rows" + age + spared + " SETTINGS mutations_sync = 1")
		}

		const mutations = "SELECT count() FROM system.mutations WHERE database = currentDatabase()"
		if config := (Config{DSN: dsn + how, Retention: 90 * 24 * time.Hour}); how == "option" {
			open(t, config)
			before := d.text(mutations)
			open(t, config)
			d.expect(before, mutations)
		} else {
			d.run("deploy", "clickhouse", "retention.sql")
		}
		for _, table := range []string{"event", "measurement", "anomaly", "device", "watermark", "host"} {
			d.rows("OPTIMIZE TABLE " + table + "_rows FINAL")
		}
		d.run("deploy", "clickhouse", "prune.sql")

		for _, view := range []string{"dm_events", "measurements", "anomalies"} {
			d.expect("true", "SELECT attested FROM "+view)
		}
		d.expect("boot-3 true", "SELECT boot_id, attested FROM devices")
		d.expect("2 | 3", "SELECT stream FROM watermark_rows ORDER BY stream")
		d.expect("2 | 3", "SELECT stream FROM device_rows ORDER BY stream")
		if got := d.checkpoints("a"); got["a"] != "state" {
			t.Errorf("checkpoints: %q", got)
		}
	}
}
