package main

import (
	"bytes"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/imaflow/imaflow/sink"
	"github.com/imaflow/imaflow/testdata/fixture"
	"github.com/imaflow/imaflow/testdata/fixture/servers"
)

func runQuery(t *testing.T, args ...string) (stdout, stderr string, exit int) {
	t.Helper()
	var out, diagnostics bytes.Buffer
	cmd := exec.CommandContext(t.Context(), servers.Binary(t, "imaflow"), append([]string{"query"}, args...)...)
	cmd.Stdout, cmd.Stderr = &out, &diagnostics
	if err := cmd.Run(); cmd.ProcessState == nil {
		t.Fatal(err)
	}
	return out.String(), diagnostics.String(), cmd.ProcessState.ExitCode()
}

func TestQueryCommand(t *testing.T) {
	server := servers.StartClickHouse(t, servers.ClickHouseOptions{TLS: true})
	store, err := sink.OpenClickHouse(t.Context(), sink.Config{DSN: server.DSN, TLS: servers.ClientTLS()})
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = store.Close() }()

	dsn, _ := url.Parse(server.DSN)
	password, _ := dsn.User.Password()
	dsn.User = url.User(dsn.User.Username())
	passwordFile := filepath.Join(t.TempDir(), "password")
	if err := os.WriteFile(passwordFile, []byte("\ufeff"+password+"\r\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	connect := []string{"--clickhouse", dsn.String(), "--clickhouse-password-file", passwordFile, "--clickhouse-tls-ca", server.CAFile}

	for _, c := range []struct {
		args           []string
		stdout, stderr string
		exit           int
	}{
		{args: []string{"SELECT arrayJoin([(7, '日本'), (1000, 'a')]).1 AS n, true AS ok"}, stdout: "   n  ok\n   7  true\n1000  true\n"},
		{args: []string{"SELECT arrayJoin(['日本語', 'a']) AS s, 1 AS n"}, stdout: "s       n\n日本語  1\na       1\n"},
		{args: []string{"--json", "SELECT toUInt64(5) AS n, {s:String} AS s, [1] AS a", "s=it's=\\"}, stdout: `{"n":5,"s":"it's=\\","a":[1]}` + "\n"},
		{args: []string{"ciphers"}, stdout: "(no rows)\n"},
		{args: []string{"--json", "ciphers"}},
		{args: []string{"--json", "SELECT hex({s:String}) AS s", "s=a\xff\xc3"}, stdout: `{"s":"61FFC3"}` + "\n"},
		{args: []string{"--json", "SELECT hex('\xff') AS s"}, stdout: `{"s":"FF"}` + "\n"},
		{args: []string{"--json", "ran-hash", "hash=ab"}, stderr: "--store-measurements"},
		{args: []string{"SELECT", "1"}, stderr: "SQL goes in quotes", exit: 2},
		{args: []string{"ran-hash"}, stderr: "needs hash=VALUE", exit: 2},
	} {
		stdout, stderr, exit := runQuery(t, append(connect, c.args...)...)
		if stdout != c.stdout || !strings.Contains(stderr, c.stderr) || exit != c.exit || strings.Contains(stderr, password) {
			t.Errorf("%q: exit %d\n%s%s", c.args, exit, stdout, stderr)
		}
	}

	for _, args := range [][]string{
		{`SELECT 'a\x1b[2J\r\xc2\x9b' AS s, [s] AS "\x1b"`},
		{"--json", `SELECT 'a\x1b[2J\r\xc2\x9b' AS s`},
		{`SELECT toUInt8(materialize('a\x1b[2J'))`},
	} {
		stdout, stderr, _ := runQuery(t, append(connect, args...)...)
		if all := stdout + stderr; strings.ContainsAny(all, "\x1b\r\u009b") || !strings.Contains(all, "[2J") {
			t.Errorf("%q prints %q", args, all)
		}
	}
}

func TestEveryQuestionIsListedAndDocumented(t *testing.T) {
	list, _, _ := runQuery(t)
	manual, err := os.ReadFile(filepath.Join(fixture.Root(), "docs", "sql.md"))
	if err != nil {
		t.Fatal(err)
	}
	for _, q := range sink.Questions() {
		if !strings.Contains(list, "\n"+q.Name+" ") || !bytes.Contains(manual, []byte("| `"+q.Name+"`")) {
			t.Errorf("%s is missing from docs/sql.md or from:\n%s", q.Name, list)
		}
	}
}

func TestParseRetention(t *testing.T) {
	for text, want := range map[string]time.Duration{"90d": 2160 * time.Hour, "36h": 36 * time.Hour, "6m": 0, "90": 0, "0d": 0, "d": 0, "999999999d": 0} {
		if got, err := parseRetention(text); got != want || (err != nil) != (want == 0) {
			t.Errorf("%s: %v, %v", text, got, err)
		}
	}
}
