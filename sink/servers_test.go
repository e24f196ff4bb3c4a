package sink

import (
	"errors"
	"fmt"
	"net/url"
	"strings"
	"testing"

	"github.com/imaflow/imaflow/sink/internal/schema"
	"github.com/imaflow/imaflow/testdata/fixture"
	"github.com/imaflow/imaflow/testdata/fixture/servers"
)

// twoServers returns two separate servers that take one password, and a DSN for both.
func twoServers(t *testing.T) (first, second *servers.Database, both Config) {
	first = servers.StartClickHouse(t, servers.ClickHouseOptions{Proxy: true})
	dsn, err := url.Parse(first.DSN)
	must(t, err)
	password, _ := dsn.User.Password()
	second = servers.StartClickHouse(t, servers.ClickHouseOptions{Proxy: true, Password: password})
	other, err := url.Parse(second.DSN)
	must(t, err)
	dsn.Host += "," + other.Host
	return first, second, Config{DSN: dsn.String()}
}

func TestAFlushNeverMovesToAServerWithOtherTables(t *testing.T) {
	first, second, both := twoServers(t)
	d, log := openLogged(t, both)
	if !strings.Contains(log, "may lead to other servers") {
		t.Errorf("logged %q", log)
	}
	other := open(t, Config{DSN: second.DSN})
	a := origin("a", 1)
	d.Event(load(a, 1, 10, "root"))
	d.hosts.Append(status(a, 1), []byte("state"))
	must(t, d.FlushRows(t.Context()))

	first.Stop()
	wantError(t, d.FlushCheckpoints(t.Context()), "does not hold the tables that this processor started with")
	wantError(t, d.store.Checkpoints(t.Context(), []string{"a"}, nil), "does not hold the tables")
	first.Start()
	d.flush()
	for range 2 * readers {
		if got := d.checkpoints("a"); got["a"] != "state" {
			t.Errorf("checkpoints: %q", got)
		}
	}
	other.expect("0", "SELECT count() FROM hosts")
}

func TestTheServerThatHasTheTablesIsUsed(t *testing.T) {
	first, second, both := twoServers(t)
	first.Proxy.Refuse()
	d, _ := openLogged(t, both)
	d.hosts.Append(status(origin("a", 1), 1), []byte("state"))
	d.flush()

	first.Proxy.Heal()
	second.Proxy.Cut()
	restarted, _ := openLogged(t, both)
	for _, d := range []*database{d, restarted} {
		if got := d.checkpoints("a"); got["a"] != "state" {
			t.Errorf("checkpoints: %q", got)
		}
	}
	restarted.expect("a", "SELECT host FROM hosts")
	(&database{t: t, config: Config{DSN: first.DSN}}).expect("", definitions)
}

func TestEveryTableSyncsItsInserts(t *testing.T) {
	d := &database{t: t, config: Config{DSN: servers.ClickHouse(t)}}
	d.run("sink", "testdata", "schema-v1.sql")
	d.rows("ALTER TABLE measurement_rows MODIFY SETTING fsync_after_insert = 0")
	d.rows("CREATE TABLE theirs (n UInt8) ENGINE = MergeTree ORDER BY n")
	open(t, d.config).expect("measurement_rows | theirs", `SELECT name FROM system.tables
		WHERE database = currentDatabase() AND engine LIKE '%MergeTree' AND engine_full NOT LIKE '%fsync_after_insert = 1%' ORDER BY name`)
}

func TestAPowerCutLosesNothingThatWasFlushed(t *testing.T) {
	server := servers.StartClickHouse(t, servers.ClickHouseOptions{})
	d := open(t, Config{DSN: server.DSN})
	d.rows("CREATE TABLE unsynced (n UInt8) ENGINE = MergeTree ORDER BY n")
	secret, err := d.store.BeaconSecret(t.Context())
	must(t, err)
	for _, capture := range []string{"template-ngv2-6.12", "uefi-6.12"} {
		feed(t, fixture.Named(capture), d)
		d.flush()
	}
	d.rows("OPTIMIZE TABLE event_rows FINAL")
	before := d.releasedAnswers()
	d.rows("INSERT INTO unsynced SELECT 1")
	if !server.CutPower() {
		t.Skip("this system cannot tell what is not yet on disk")
	}
	server.Start()
	for sql, want := range before {
		d.expect(want, sql)
	}
	d.expect(fmt.Sprintf("%X", secret), "SELECT hex(secret) FROM beacon_secret")
	if d.text("SELECT count() FROM unsynced") != "0" {
		t.Skip("the kernel had written even the unsynced table, so this shows nothing")
	}
}

func TestAnOldServerIsRefused(t *testing.T) {
	for version, old := range map[string]bool{"18.16.1": true, "23.12.1.1": true, "24.5.1.1": true, "24.8.4.1": false, "24.10.1.1": false, "25.1.1.1": false} {
		if err := schema.CheckServer(version); errors.Is(err, ErrIncompatible) != old || (err != nil) != old {
			t.Errorf("%s: %v", version, err)
		}
	}
}

// With no Keeper there is no distributed DDL, so a query stands in with the table that it gives.
func TestAStatementOnAClusterNeedsAMajority(t *testing.T) {
	d := newDatabase(t)
	for statuses, want := range map[string]string{
		"0, 0, 0": "", "0, 0, NULL": "", "0, NULL, NULL": "only 1 of the 3 servers", "0, NULL": "only 1 of the 2 servers",
	} {
		err := schema.Layout{Cluster: "main"}.Exec(t.Context(), d.conn, `SELECT 'db' AS host, toUInt16(9000) AS port,
			CAST(arrayJoin([`+statuses+`]) AS Nullable(Int64)) AS status, CAST(NULL AS Nullable(String)) AS error,
			toUInt64(0) AS num_hosts_remaining, toUInt64(0) AS num_hosts_active`)
		if want == "" {
			must(t, err)
		} else {
			wantError(t, err, want)
		}
	}
}

func TestClickHouseCloudGetsNoClusterClauses(t *testing.T) {
	d := open(t, Config{DSN: servers.ClickHouse(t) + "?cloud_mode=1&cloud_mode_engine=0", Cluster: "default"})
	d.expect("0", "SELECT count() FROM devices")
}
