package console

import (
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/imaflow/imaflow/bench"
	"github.com/imaflow/imaflow/sink/internal/dsn"
	"github.com/imaflow/imaflow/sink/internal/reader"
	"github.com/imaflow/imaflow/testdata/fixture"
	"github.com/imaflow/imaflow/testdata/fixture/fleet"
	"github.com/imaflow/imaflow/testdata/fixture/servers"
	"github.com/imaflow/imaflow/verify"
)

func open(tb testing.TB, address string) http.Handler {
	options, err := dsn.Parse(address, "", nil)
	if err != nil {
		tb.Fatal(err)
	}
	db, err := reader.Open(options, 16)
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(func() { _ = db.Close() })
	return New(db, slog.New(slog.NewTextHandler(tb.Output(), nil)))
}

func get(console http.Handler, path string) *httptest.ResponseRecorder {
	w := httptest.NewRecorder()
	console.ServeHTTP(w, httptest.NewRequest(http.MethodGet, path, nil))
	return w
}

// The rig in deploy/rigs/browser tests what a reader sees.
func TestPages(t *testing.T) {
	grants, err := os.ReadFile(filepath.Join(fixture.Root(), "deploy", "clickhouse", "grants.sql"))
	if err != nil {
		t.Fatal(err)
	}
	const analyst = "imaflow_analyst"
	database := servers.StartClickHouse(t, servers.ClickHouseOptions{Grants: string(grants), ReadOnly: []string{analyst}})
	hosts := []fleet.Host{{ID: "expired", Age: 3 * fleet.TTL, Live: map[string]verify.LiveDevice{"root": {State: "agrees"}}}, {ID: "-dash", Faults: []bench.Fault{bench.WeakCipher}}}
	for i := range 30 {
		hosts = append(hosts, fleet.Host{ID: fmt.Sprint("odd-", i), Labels: map[string]string{"env": "prod"}, Faults: []bench.Fault{bench.OutlierRoot}})
	}
	fleet.Store(t, database.DSN, hosts...)
	console := open(t, database.As(analyst))
	for _, c := range []struct {
		path         string
		status       int
		has, without string
	}{
		{"/", 200, "1 host:</b> A cipher is weak", ""},
		{"/?verdict=trusted&label=ENV%3Dprod&span=7d", 200, "1–30 of 30", "A cipher is weak"},
		{"/?verdict=unknown", 200, "<bdi>expired</bdi>", `"badge trusted"`},
		{"/?q=%27+OR+1%3D1+--%5C%00%FF&kind=%27&label=%27%3D%27", 200, "No host fits", ""},
		{"/?page=9", 200, "The list ends before this page", ""},
		{"/?refresh=off", 200, "Paused.", "http-equiv"},
		{"/host?id=expired", 200, "No fresh quote has been verified in time", `"badge trusted"`},
		{"/host?id=expired", 200, "live 3 h ago: agrees", "attested, certain"},
		{"/host?id=-dash", 200, "--for 24h -- &#39;-dash&#39; ", ""},
		{"/rollouts?by=env", 200, "Between them: 11 more", ""},
		{"/running?of=cipher&value=aes-ecb,+key+of+256+bits", 200, "1–1 of 1", "odd-"},
		{"/running?of=cipher&value=aes-ecb,+key+of+256+bits&verdict=trusted", 200, "<strong>1</strong>", "<bdi>-dash"},
		{"/running?of=digest&device=root&value=" + bench.NewFleet(bench.Config{}).RootDigest(), 200, "1–2 of 2", "odd-"},
		{"/running?of=kernel&value=x", 200, "No host fits", ""},
		{"/rollouts?label=env%3Dprod", 200, "30 hosts", "aes-ecb"},
		{"/rollouts", 200, "32 hosts", ""},
		{"/host?id=nobody", 404, "its verdict is unknown", ""},
		{"/elsewhere", 404, "No such page", ""},
		{"/host", 400, "names no host", ""},
		{"/running?of=x", 400, "names no root digest", ""},
		{"/?page=0", 400, "from 1 to", ""},
		{"/?label=env", 400, "NAME=VALUE", ""},
		{"/?verdict=fine", 400, "must be trusted", ""},
		{"/?span=1y", 400, "must be 5m", ""},
		{"/?q=%zz", 400, "not URL-encoded", ""},
	} {
		w := get(console, c.path)
		if body := w.Body.String(); w.Code != c.status || !strings.Contains(body, c.has) || c.without != "" && strings.Contains(body, c.without) {
			t.Errorf("%s: status %d, want %d with %q and without %q:\n%s", c.path, w.Code, c.status, c.has, c.without, body)
		}
		if policy := w.Header().Get("Content-Security-Policy"); !strings.HasPrefix(policy, "default-src 'none';") || strings.Contains(policy, "unsafe") {
			t.Errorf("%s has the security policy %q", c.path, policy)
		}
	}
}

func serverMilliseconds(b *testing.B, address string) (total float64) {
	answer := fleet.Ask(b, address, `SELECT toString(sum(value) / 1000) FROM system.events WHERE event LIKE 'UserTimeMicro%' OR event LIKE 'SystemTimeMicro%'`)
	if _, err := fmt.Sscan(answer[0], &total); err != nil {
		b.Fatal(err)
	}
	return total
}

// BenchmarkPages reads and renders each page of a fleet of 100,000 hosts. Nothing is cached.
func BenchmarkPages(b *testing.B) {
	address := servers.ClickHouse(b)
	fleet.Fill(b, address, 100_000)
	console := open(b, address)
	for _, page := range []struct{ name, path string }{
		{"fleet", "/"},
		{"filtered", "/?q=host-0&label=env%3Dprod&verdict=untrusted&kind=weak_cipher"},
		{"last-page", "/?page=2000"},
		{"host", "/host?id=" + fleet.Name(50_307)},
		{"rollouts", "/rollouts"},
		{"rollouts-by-label", "/rollouts?by=rack"},
		{"running", "/running?of=cipher&value=aes-xts-plain64,+key+of+512+bits"},
		{"running-digest", "/running?of=digest&device=root&value=" + bench.NewFleet(bench.Config{}).RootDigest()},
		{"running-kernel", "/running?of=kernel&value=" + fleet.Ask(b, address, "SELECT min(kernel) FROM boots")[0]},
	} {
		b.Run(page.name, func(b *testing.B) {
			start := serverMilliseconds(b, address)
			defer func() { b.ReportMetric((serverMilliseconds(b, address)-start)/float64(b.N), "server-cpu-ms/op") }()
			for b.Loop() {
				if w := get(console, page.path); w.Code != http.StatusOK {
					b.Fatal("status", w.Code)
				}
			}
		})
	}
}
