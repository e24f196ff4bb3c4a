package sink

import (
	"bytes"
	"log/slog"
	"strings"
	"testing"

	"github.com/imaflow/imaflow/sink/internal/schema"
	"github.com/imaflow/imaflow/testdata/fixture"
	"github.com/imaflow/imaflow/testdata/fixture/servers"
)

// openLogged returns what opening the database logs, too.
func openLogged(t *testing.T, config Config) (*database, string) {
	t.Helper()
	var log bytes.Buffer
	config.Logger = slog.New(slog.NewTextHandler(&log, nil))
	return open(t, config), log.String()
}

// releasedAnswers returns a query for the present columns of each view of version 1, and its answer.
func (d *database) releasedAnswers() map[string]string {
	answers := map[string]string{}
	for _, view := range views {
		columns := d.text("SELECT arrayStringConcat(groupArray(name), ', ') FROM system.columns "+
			"WHERE database = currentDatabase() AND table = {view:String}", "view="+view)
		sql := "SELECT " + columns + " FROM " + view + " WHERE host = 'template-ngv2-6.12' ORDER BY ALL"
		answers[sql] = d.text(sql)
	}
	return answers
}

func TestAnUpgradeUnderTheGrantsOfVersion1(t *testing.T) {
	admin := withRoles(t, statements(t, "sink", "testdata", "grants-v1.sql"))
	admin.run("sink", "testdata", "schema-v1.sql")
	analyst, before := &database{t: t, config: admin.login("analyst")}, admin.releasedAnswers()
	carriesOn := func(processor *database, capture string) {
		t.Helper()
		feed(t, fixture.Named(capture), processor)
		processor.flush()
		analyst.expect("1", "SELECT uniqExact(host) FROM devices WHERE attested AND host = {host:String}", "host="+capture)
		for sql, want := range before {
			analyst.expect(want, sql)
		}
	}
	processor, log := openLogged(t, admin.login("processor"))
	if strings.Count(log, "\n") != 1 || !strings.Contains(log, "schema part branches: needs GRANT ALTER") {
		t.Errorf("logged %q", log)
	}
	carriesOn(processor, "uefi-6.12")
	analyst.expect(admin.text("unencrypted"), "unencrypted")
	if notes := analyst.notes("not-attested"); !strings.Contains(notes, "grants.sql") {
		t.Errorf("notes: %q", notes)
	}

	// Someone with more rights finishes the migration while that processor, which writes
	// only the columns of version 1, runs on.
	if _, log := openLogged(t, admin.config); log != "" {
		t.Error(log)
	}
	admin.expect("2", "SELECT max(version) FROM schema_versions")
	carriesOn(processor, "lifecycle-6.12")
	restarted, log := openLogged(t, admin.login("processor"))
	if log != "" {
		t.Error(log)
	}
	carriesOn(restarted, "all-targets-6.12")
}

func TestAProcessorThatMayUseOnlyTheTablesOfVersion1(t *testing.T) {
	var script []string
	released, err := schema.Layout{}.Statements(1)
	must(t, err)
	for _, statement := range released {
		_, name := schema.Created(statement)
		script = append(script, "GRANT SELECT, INSERT ON imaflow."+name+" TO imaflow_processor")
	}
	admin := withRoles(t, script)
	admin.run("sink", "testdata", "schema-v1.sql")
	config := admin.login("processor")
	for _, capture := range []string{"uefi-6.12", "lifecycle-6.12"} {
		processor, log := openLogged(t, config)
		if strings.Count(log, "\n") != 1 || !strings.Contains(log, "needs GRANT CREATE TABLE ON imaflow.schema_parts") {
			t.Errorf("logged %q", log)
		}
		if access := processor.store.access; access.CanWrite("schema_parts") || access.HasPart("deadlines") || !access.CanWrite("host_rows") {
			t.Errorf("access: %+v", access)
		}
		feed(t, fixture.Named(capture), processor)
		processor.flush()
		admin.expect("attested", "SELECT status FROM hosts WHERE host = {host:String}", "host="+capture)
		open(t, admin.config) // In the second round the tables exist.
	}
}

func TestSomeoneElsesTableOnlyHoldsBackItsPart(t *testing.T) {
	d := &database{t: t, config: Config{DSN: servers.ClickHouse(t)}}
	d.run("sink", "testdata", "schema-v1.sql")
	d.rows("CREATE VIEW host_deadlines AS SELECT 'mine'")
	if _, log := openLogged(t, d.config); !strings.Contains(log, "rename the table host_deadlines") {
		t.Errorf("logged %q", log)
	}
	d.expect("mine", "SELECT * FROM host_deadlines")
	d.expect("1", "SELECT max(version) FROM schema_versions")

	d.rows("DROP VIEW host_deadlines")
	open(t, d.config).expect("2", "SELECT max(version) FROM schema_versions")
}
