//go:build linux

package e2e

import (
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/imaflow/imaflow/testdata/fixture/servers"
	"github.com/imaflow/imaflow/testdata/fixture/swtpm"
)

// An agentHost has a software TPM, and one encrypted device.
type agentHost struct {
	*swtpm.Host
	id, brokers, state string
}

func enrolAgentHost(t testing.TB, v version, s *site, id string) agentHost {
	h := agentHost{swtpm.Start(t, "sha256"), id, s.broker.Brokers, t.TempDir()}
	s.enrol(t, id, []byte(v.output(t, "imaflow-agent", "key", "--tpm", h.Socket, "--state", h.state)))
	h.activate(volume{"data", 0}, strongCrypt)
	return h
}

func (h agentHost) activate(v volume, target string) {
	for _, e := range v.activate(target) {
		h.Measure(e.bytes())
	}
}

func (h agentHost) arguments(flags ...string) []string {
	return append([]string{
		"run", "--brokers", h.brokers, "--host", h.id, "--state", h.state, "--tpm", h.Socket, "--log", h.Log, "--boot-id-file", h.BootIDFile,
	}, flags...)
}

func (h agentHost) awaitAttested(t testing.TB, s *site) {
	t.Helper()
	want := hostRow{Host: h.id, Status: "attested", Records: int(h.Records), AttestedRecords: int(h.Records), Fresh: true}
	s.processor.await(t, h.id+" is attested and fresh", func() bool { return s.hosts(t)[h.id] == want })
}

// An upgrade is a site that the release has run, with every host in the middle of a boot.
type upgrade struct {
	*site
	// analyst reads the same database, perhaps with fewer rights.
	analyst  *site
	captures []capture
	// The first keeps the released agent running. The second is given the current one.
	keepsAgent, upgradesAgent agentHost
	// breached had a weak cipher for a while, which only its stored anomaly still shows.
	breached agentHost
}

func TestUpgradeFromTheRelease(t *testing.T) {
	t.Run("with every right", func(t *testing.T) {
		dsn := servers.ClickHouse(t)
		testUpgrade(t, dsn, dsn).wantVerdictsCarriedOver(t)
	})
	t.Run("under the released grants", func(t *testing.T) {
		grants := must(os.ReadFile(filepath.Join(servers.Released(t), "deploy", "clickhouse", "grants.sql")))
		database := servers.StartClickHouse(t, servers.ClickHouseOptions{Grants: string(grants)})
		u := testUpgrade(t, database.As("imaflow_processor"), database.As("imaflow_analyst"))
		// What was found meanwhile is in the checkpoints, and shows once the grants are there.
		u.processor.stop(t)
		u.database = []string{"--clickhouse", database.DSN}
		current.startProcessor(t, u.site)
		u.wantVerdictsCarriedOver(t)
	})
}

func testUpgrade(t *testing.T, processorDSN, analystDSN string) *upgrade {
	u := &upgrade{
		site:    newSite(t, servers.StartKafka(t, servers.KafkaOptions{}), "--clickhouse", processorDSN),
		analyst: newSite(t, nil, "--clickhouse", analystDSN), captures: quotedCaptures(t),
	}
	u.runRelease(t)
	columns, alerts := u.viewColumns(t), u.alerts(t)
	stored := u.readViews(t, columns)

	// This waits in Kafka while no processor runs.
	u.keepsAgent.activate(volume{"during", 1}, strongCrypt)
	current.startProcessor(t, u.site)
	upgraded := u.viewColumns(t)
	for _, column := range columns {
		if !slices.Contains(upgraded, column) {
			t.Errorf("the upgrade loses %+v", column)
		}
	}
	for view, now := range u.readViews(t, columns) {
		if now != stored[view] {
			t.Errorf("the upgrade changes the rows of %s from\n%.2000s\nto\n%.2000s", view, stored[view], now)
		}
	}

	u.carryOnAgents(t)
	u.carryOnCaptures(t, alerts)
	for _, record := range slices.Concat(slices.Collect(maps.Values(u.consume(t, "ima.control")))...) {
		if strings.Contains(string(record.Value), `"resend"`) {
			t.Fatalf("a resend is asked for: %s", record.Value)
		}
	}
	if generations := u.analyst.query(t, "--json", "SELECT uniqExact(generation) AS n FROM dm_events"); generations != `{"n":1}`+"\n" {
		t.Errorf("generations: %s", generations)
	}
	u.wantDevicesRemembered(t)
	return u
}

// runRelease leaves each capture at its middle, where most have records that no quote covers yet.
func (u *upgrade) runRelease(t *testing.T) {
	released.startProcessor(t, u.site)
	for _, c := range u.captures {
		u.enrol(t, c.Name, c.Read(t, "ak.pem"))
		u.produce(t, c.between(c.Name, 0, len(c.binary)/2)...)
	}
	u.keepsAgent = enrolAgentHost(t, released, u.site, "agent-kept")
	u.upgradesAgent = enrolAgentHost(t, released, u.site, "agent-upgraded")
	startDaemon(t, released(t, "imaflow-agent"), u.keepsAgent.arguments("--poll-interval=100ms", "--control-interval=200ms")...)
	released.output(t, "imaflow-agent", u.upgradesAgent.arguments("--once")...)
	u.breached = enrolAgentHost(t, released, u.site, "agent-breached")
	u.breached.activate(volume{"data", 0}, crypt("aes-ecb"))
	u.breached.activate(volume{"data", 0}, crypt("serpent-xts-plain64"))
	released.output(t, "imaflow-agent", u.breached.arguments("--once")...)
	u.keepsAgent.awaitAttested(t, u.site)
	u.settle(t)
	u.processor.stop(t)
}

// between returns the messages that carry records[from:to], and the quotes that were taken among them.
func (c capture) between(host string, from, to int) (messages []message) {
	start := from
	for _, q := range c.quotes {
		if start < q.records && q.records <= to {
			messages, from = append(messages, c.cut(host, c.binary, from, q.records).with(q.headers)), q.records
		}
	}
	if from < to {
		messages = append(messages, c.cut(host, c.binary, from, to))
	}
	return messages
}

// readViews returns what the analyst sees in these columns, leaving out the agents, which go on sending.
func (u *upgrade) readViews(t *testing.T, columns []viewColumn) map[string]string {
	names, content := map[string][]string{}, map[string]string{}
	for _, c := range columns {
		names[c.View] = append(names[c.View], "`"+c.Name+"`")
	}
	for view := range names {
		sql := "SELECT " + strings.Join(names[view], ", ") + " FROM " + view + " WHERE host NOT LIKE 'agent-%'"
		lines := slices.Sorted(strings.Lines(u.analyst.query(t, "--json", sql)))
		if content[view] = strings.Join(lines, ""); len(lines) == 0 {
			t.Errorf("%s is empty", view)
		}
	}
	return content
}

func (u *upgrade) carryOnAgents(t *testing.T) {
	u.upgradesAgent.activate(volume{"after", 2}, strongCrypt)
	current.output(t, "imaflow-agent", u.upgradesAgent.arguments("--once")...)
	u.keepsAgent.activate(volume{"after", 2}, strongCrypt)
	for _, h := range []agentHost{u.keepsAgent, u.upgradesAgent} {
		h.awaitAttested(t, u.site)
		u.settle(t)
		if found := u.alerts(t)[h.id]; len(found) > 0 {
			t.Errorf("%s has anomalies: %+v", h.id, found)
		}
		last := 0
		for _, record := range u.consume(t, logsTopic)[h.id] {
			if first := must(strconv.Atoi(headersOf(record)["first-record"])); len(record.Value) > 0 {
				if first <= last {
					t.Errorf("%s sends from record %d again", h.id, first)
				}
				last = first
			}
		}
	}
}

// carryOnCaptures compares each capture with a twin that only the current version has seen.
// The captures hold weak ciphers and the like, so the twin says which anomalies belong.
func (u *upgrade) carryOnCaptures(t *testing.T, before map[string]anomalies) {
	for _, c := range u.captures {
		twin, middle := "twin-"+c.Name, len(c.binary)/2
		u.enrol(t, twin, c.Read(t, "ak.pem"))
		u.produce(t, slices.Concat(c.between(twin, 0, middle), c.between(twin, middle, len(c.binary)), c.between(c.Name, middle, len(c.binary)))...)
	}
	u.settle(t)
	hosts, alerts := u.analyst.hosts(t), u.alerts(t)
	devices := u.analyst.texts(t, "(name, uuid, major, minor, active_table_hash, candidates, attested, certain)", "devices WHERE present")
	for _, c := range u.captures {
		twin := "twin-" + c.Name
		hosts.wantAttested(t, c.Name, len(c.binary))
		if !slices.Equal(devices[c.Name], devices[twin]) {
			t.Errorf("%s has the devices\n%q\nand its twin\n%q", c.Name, devices[c.Name], devices[twin])
		}
		for _, a := range alerts[c.Name][len(before[c.Name]):] {
			if !slices.ContainsFunc(alerts[twin], a.sameCause) || slices.ContainsFunc(before[c.Name], a.sameCause) {
				t.Errorf("only the upgrade explains %+v", a)
			}
		}
	}
}

func (a anomaly) sameCause(b anomaly) bool {
	return a.Kind == b.Kind && a.Device == b.Device && a.Record == b.Record
}

// wantDevicesRemembered needs the checkpoint to hold a table that only the release saw loaded.
func (u *upgrade) wantDevicesRemembered(t *testing.T) {
	h := u.upgradesAgent
	h.activate(volume{"data", 0}, linear(0))
	current.output(t, "imaflow-agent", h.arguments("--once")...)
	u.settle(t)
	if found := u.alerts(t)[h.id]; len(found.ofKind("protection_removed")) != 1 {
		t.Errorf("replacing crypt by linear gives %+v", found)
	}
}

func (u *upgrade) wantVerdictsCarriedOver(t *testing.T) {
	await := func(h agentHost, want string) {
		t.Helper()
		u.processor.await(t, h.id+" is "+want, func() bool {
			return strings.Contains(u.query(t, "--json", "SELECT verdict FROM verdicts WHERE host = '"+h.id+"'"), `"`+want+`"`)
		})
	}
	// It has sent nothing since the upgrade.
	await(u.breached, "untrusted")
	current.output(t, "imaflow-agent", u.breached.arguments("--once")...)
	u.settle(t)
	await(u.breached, "untrusted")
	if found := u.alerts(t)[u.breached.id]; len(found.ofKind("weak_cipher")) != 1 {
		t.Errorf("the carried-over breach has the anomalies %+v", found)
	}
	u.keepsAgent.activate(volume{"last", 3}, strongCrypt)
	await(u.keepsAgent, "trusted")
}
