package grafana_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"go.yaml.in/yaml/v3"

	"github.com/imaflow/imaflow/bench"
	"github.com/imaflow/imaflow/ingest"
	"github.com/imaflow/imaflow/sink"
	"github.com/imaflow/imaflow/testdata/fixture"
	"github.com/imaflow/imaflow/testdata/fixture/servers"
)

// oddHost sends a real capture under an id that is special to SQL, to URLs and to Grafana.
const oddHost = `é \' OR 1=1 -- %41+$__timeFilter(time) ${host}`

const simulatedHosts = 6

type dashboard struct {
	Templating struct {
		List []struct{ Type, Name, Query string }
	}
	Panels []struct {
		Title   string
		Targets []struct{ RawSQL, Expr string }
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func read(t *testing.T, path string) []byte {
	t.Helper()
	content, err := os.ReadFile(path)
	must(t, err)
	return content
}

// queries returns all SQL and all PromQL in the dashboards, by DASHBOARD/TITLE.
func queries(t *testing.T) (sql map[string]string, promQL map[string]string) {
	sql, promQL = map[string]string{}, map[string]string{}
	paths, err := filepath.Glob("dashboards/*.json")
	must(t, err)
	for _, path := range paths {
		var d dashboard
		must(t, json.Unmarshal(read(t, path), &d))
		prefix := strings.TrimSuffix(filepath.Base(path), ".json") + "/"
		for _, variable := range d.Templating.List {
			if variable.Type == "query" {
				sql[prefix+"$"+variable.Name] = variable.Query
			}
		}
		for _, panel := range d.Panels {
			for i, target := range panel.Targets {
				if name := prefix + panel.Title + strings.Repeat("+", i); target.Expr != "" {
					promQL[name] = target.Expr
				} else {
					sql[name] = target.RawSQL
				}
			}
		}
	}
	return sql, promQL
}

// expand does what Grafana does to variables, and then what its ClickHouse plugin does to macros.
// It knows only the format percentencode, since the others leave a backslash or a macro as it is.
func expand(t *testing.T, sql, host string) string {
	encoded := strings.ReplaceAll(url.QueryEscape(host), "+", "%20")
	sql = strings.NewReplacer("${host:percentencode}", encoded, "${search:percentencode}", encoded).Replace(sql)
	now := time.Now().Unix()
	for macro, expansion := range map[string]string{
		"timeFilter":   fmt.Sprintf("$1 >= toDateTime(%d) AND $1 <= toDateTime(%d)", now-3600, now+1),
		"timeInterval": "toStartOfInterval(toDateTime($1), INTERVAL 60 second)",
	} {
		sql = regexp.MustCompile(`\$__`+macro+`\(([\w.]+)\)`).ReplaceAllString(sql, expansion)
	}
	if strings.Contains(sql, "$") {
		t.Fatal("an unknown macro or an unsafe variable:", sql)
	}
	return sql
}

// answer returns one line a row.
func answer(t *testing.T, dsn, sql string) string {
	t.Helper()
	rows, err := sink.Query(t.Context(), sink.Config{DSN: dsn}, sql, nil)
	if err != nil {
		t.Fatalf("%s: %v", sql, err)
	}
	defer rows.Close()
	var text strings.Builder
	for rows.Next() {
		fmt.Fprintf(&text, "%s\n", rows.Values())
	}
	must(t, rows.Err())
	return text.String()
}

// system is a processor that has verified a real capture and a small fleet with one tampered host.
type system struct {
	database                 *servers.Database
	metrics, api, rootDigest string
}

func startSystem(t *testing.T) system {
	broker, keys := servers.Kafka(t), t.TempDir()
	fleet := bench.NewFleet(bench.Config{Seed: 1, Hosts: simulatedHosts, Mix: bench.Steady})
	capture := fixture.Named("all-targets-6.12")
	must(t, fleet.WriteKeys(keys))
	s := system{database: servers.StartClickHouse(t, servers.ClickHouseOptions{Proxy: true}), rootDigest: fleet.RootDigest()}
	s.metrics = servers.StartProcess(t, servers.Binary(t, "imaflow"), "run", "--brokers", broker, "--clickhouse", s.database.DSN,
		"--keys", keys, "--listen", "127.0.0.1:0", "--partitions", "2", "--trust-plain-nonces").AwaitLog(`serving metrics" address=(\S+)`)
	servers.Await(t, "the processor", func() bool { return get(t, s.metrics+"/readyz", nil) })

	fleet.Hosts[0].Plant(bench.EditedByte)
	messages := []ingest.Message{{Host: oddHost, BootID: "boot", FirstRecord: 1, Records: capture.Log(t)}}
	for _, m := range fleet.Round() {
		messages = append(messages, ingest.Message{
			Host: m.Host, BootID: m.BootID, FirstRecord: m.FirstRecord, Records: m.Records, Quote: m.Quote, Signature: m.Signature, Nonce: m.Nonce,
		})
	}
	producer := ingest.NewProducer(ingest.Cluster{Brokers: []string{broker}})
	defer producer.Close()
	must(t, producer.Send(t.Context(), messages...))
	servers.Await(t, "every host", func() bool {
		return answer(t, s.database.DSN, "SELECT count() FROM hosts") == fmt.Sprintf("[%d]\n", len(messages))
	})
	s.api = servers.StartProcess(t, servers.Binary(t, "imaflow"), "serve", "--clickhouse", s.database.DSN, "--listen", "127.0.0.1:0").
		AwaitLog(`url=http://(\S+)`)
	if !get(t, s.api+"/v1/hosts", nil) {
		t.Fatal("the API does not list hosts")
	}
	return s
}

// get reports whether the answer is 200, and decodes it into a result that is not nil.
func get(t *testing.T, address string, result *promAnswer) bool {
	response, err := http.Get("http://" + address)
	must(t, err)
	defer response.Body.Close()
	return response.StatusCode == http.StatusOK && (result == nil || json.NewDecoder(response.Body).Decode(result) == nil)
}

type promAnswer struct {
	Data struct{ Result []json.RawMessage }
}

func TestDashboardsAndRules(t *testing.T) {
	s := startSystem(t)
	sql, promQL := queries(t)
	t.Run("SQL", func(t *testing.T) { s.checkSQL(t, sql) })
	t.Run("PromQL", func(t *testing.T) { s.checkPromQL(t, promQL) })
}

func (s system) checkSQL(t *testing.T, sql map[string]string) {
	odd, _ := json.Marshal(oddHost)
	honest := simulatedHosts - 1
	want := map[string]string{
		"fleet/Hosts":               fmt.Sprintf("[%d 1 0 0 1]", honest),
		"fleet/Verdicts":            fmt.Sprintf("[%d 0 2]", honest),
		"fleet/Hosts not trusted":   `["host-001" "untrusted" "critical"`,
		"fleet/Findings by kind":    `["template_digest_mismatch" "critical" "open" 1]`,
		"host/Verdict":              `["untrusted"`,
		"host/Findings":             `"weak_cipher"`,
		"fleet/Weaker attestation":  fmt.Sprintf("[%d 0]", honest),
		"fleet/Latest anomalies":    `"host-001" "critical" "template_digest_mismatch"`,
		"fleet/Verity root digests": fmt.Sprintf(`["root" %q %d %d `, s.rootDigest, simulatedHosts, honest),
		"fleet/Ciphers":             `["xchacha12,aes-adiantum-plain64" 32 1 0 `,
		"host/$host":                "[" + string(odd) + "]\n",
		"host/Status":               "[" + string(odd) + ` "pending"`,
		"host/Devices":              `"multipath"`,
		"host/Anomalies":            `"weak_cipher"`,
	}
	for name, query := range sql {
		got := answer(t, s.database.DSN, expand(t, query, oddHost))
		if got == "" || !strings.Contains(got, want[name]) {
			t.Errorf("%s: want rows with %s, got:\n%s", name, want[name], got)
		}
		delete(want, name)
		if strings.HasPrefix(name, "host/") {
			if got := answer(t, s.database.DSN, expand(t, query, "nobody') OR 1=1 --")); got != "" {
				t.Errorf("%s has rows for a host that does not exist:\n%s", name, got)
			}
		}
	}
	if len(want) > 0 {
		t.Errorf("panels are missing: %q", want)
	}
}

// checkPromQL has Prometheus scrape the processor and the API. Each panel and each selector of a rule must find a series.
func (s system) checkPromQL(t *testing.T, promQL map[string]string) {
	var rules struct {
		Groups []struct {
			Rules []struct{ Alert, Expr string }
		}
	}
	must(t, yaml.Unmarshal(read(t, "../prometheus/rules.yml"), &rules))
	selector := regexp.MustCompile(`\b(up|[a-z]+_\w+)(\{.*?\})?([^\w(]|$)`)
	for _, group := range rules.Groups {
		for _, rule := range group.Rules {
			for _, match := range selector.FindAllStringSubmatch(rule.Expr, -1) {
				promQL[rule.Alert+"/"+match[1]+match[2]] = match[1] + match[2]
			}
		}
	}
	dir := t.TempDir()
	config := strings.NewReplacer("processor:9464", s.metrics, "serve:8080", s.api, "15s", "1s", "rules.yml", "").Replace(string(read(t, "../prometheus/prometheus.yml")))
	must(t, os.WriteFile(filepath.Join(dir, "config.yml"), []byte(config), 0o600))
	prometheus := servers.StartProcess(t, fixture.Tool(t, "prometheus"), "--config.file", filepath.Join(dir, "config.yml"),
		"--storage.tsdb.path", dir, "--web.listen-address", "127.0.0.1:0").AwaitLog(`Listening on" address=(\S+)`)
	hasSeries := func(query string) bool {
		var found promAnswer
		query = strings.ReplaceAll(query, "$__rate_interval", "5m")
		return get(t, prometheus+"/api/v1/query?query="+url.QueryEscape(query), &found) && len(found.Data.Result) > 0
	}
	// Failures have no series before the first.
	s.database.Stop()
	for name, query := range promQL {
		servers.Await(t, name+": "+query, func() bool { return hasSeries(query) })
	}
	if len(promQL) < 30 {
		t.Errorf("found only %d expressions", len(promQL))
	}
}
