package sink

import (
	"errors"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/imaflow/imaflow/deploy/embedded"
	"github.com/imaflow/imaflow/testdata/fixture"
)

// withRoles starts a server with one user for each role of the script. chDB cannot store users
// made in SQL, so the script's grants go to them through its configuration.
func withRoles(t *testing.T, script []string) *database {
	grants := map[string]string{}
	for _, statement := range script {
		if grant, role, found := strings.Cut(strings.TrimSpace(statement), " TO "); found {
			grants[role] += "<query>" + grant + "</query>"
		} else if revoke, role, found := strings.Cut(strings.TrimSpace(statement), " FROM "); found {
			grants[role] += "<query>" + revoke + "</query>"
		}
	}
	users := ""
	for role, list := range grants {
		users += fmt.Sprintf("<%[1]s><password>test</password><profile>default</profile><grants>%s</grants></%[1]s>", role, list)
	}
	dir := t.TempDir()
	must(t, os.Mkdir(filepath.Join(dir, "users.d"), 0o700))
	must(t, os.WriteFile(filepath.Join(dir, "users.d", "roles.xml"), []byte("<clickhouse><users>"+users+"</users></clickhouse>"), 0o600))
	server, err := embedded.StartClickHouse(t.Context(), embedded.ClickHouseConfig{Dir: dir})
	if errors.Is(err, embedded.ErrNoClickHouse) {
		fixture.Missing(t, err.Error())
	}
	must(t, err)
	t.Cleanup(func() { must(t, server.Close()) })
	return &database{t: t, config: Config{DSN: server.DSN()}}
}

// login returns the way into a server of withRoles for a role's user.
func (d *database) login(role string) Config {
	dsn, err := url.Parse(d.config.DSN)
	must(d.t, err)
	dsn.User = url.UserPassword("imaflow_"+role, "test")
	return Config{DSN: dsn.String()}
}

func TestGrants(t *testing.T) {
	script := statements(t, "deploy", "clickhouse", "grants.sql")
	admin := withRoles(t, script)
	for _, statement := range script {
		admin.rows("SELECT formatQuery({sql:String})", "sql="+statement)
	}
	login := func(role string) Config { return Config{DSN: admin.login(role).DSN, Retention: time.Hour} }
	denied := func(d *database, statements ...string) {
		t.Helper()
		for _, sql := range statements {
			if _, err := ask(t.Context(), d.config, sql); errorCode(err) != codeAccessDenied {
				t.Errorf("%s: %v", sql, err)
			}
		}
	}

	processor, capture := open(t, login("processor")), fixture.Named("uefi-6.12")
	if lacks := processor.store.access.Lacks; len(lacks) > 0 {
		t.Errorf("the processor lacks %q", lacks)
	}
	feed(t, capture, processor)
	processor.flush()
	_, err := processor.store.BeaconSecret(t.Context())
	must(t, err)
	if len(processor.checkpoints(capture.Name)) != 1 {
		t.Error("no checkpoint")
	}
	denied(processor, "DROP TABLE event_rows", "TRUNCATE TABLE anomaly_rows", "ALTER TABLE event_rows DELETE WHERE 1")

	analyst := &database{t: t, config: login("analyst")}
	for _, view := range views {
		analyst.expect(admin.text("SELECT * FROM "+view+" ORDER BY ALL"), "SELECT * FROM "+view+" ORDER BY ALL")
	}
	for _, view := range admin.rows("SELECT name FROM system.tables WHERE database = currentDatabase() AND engine = 'View'") {
		analyst.rows("SELECT * FROM " + view[0])
	}
	analyst.expect("attested", "SELECT status FROM hosts")
	denied(analyst, "SELECT * FROM beacon_secret", "SELECT checkpoint FROM host_rows",
		"INSERT INTO watermark_rows (host) SELECT 'a'", "DROP VIEW hosts")

	const retire = "INSERT INTO action_rows (host, action) SELECT 'a', 'retire'"
	operator := &database{t: t, config: login("operator")}
	operator.rows(retire)
	analyst.expect("a retire imaflow_operator", "SELECT host, action, account FROM actions")
	denied(analyst, retire)
	denied(processor, retire, "ALTER TABLE action_rows MODIFY TTL toDateTime(time)")
	denied(operator, "SELECT * FROM beacon_secret", "INSERT INTO action_rows (host, account) SELECT 'a', 'b'", "INSERT INTO action_rows (host, time) SELECT 'a', 0",
		"ALTER TABLE action_rows DELETE WHERE 1", "INSERT INTO watermark_rows (host) SELECT 'a'")
	if decisions, err := processor.store.Decisions(t.Context(), nil); err != nil || decisions.Standings["a"].RetiredAt.IsZero() {
		t.Errorf("the processor read %+v, %v", decisions, err)
	}
}
