package sink

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/imaflow/imaflow/sink/internal/schema"
	"github.com/imaflow/imaflow/testdata/fixture"
	"github.com/imaflow/imaflow/verify"
)

// oldServer collects statements for the oldest supported ClickHouse, and what they must answer.
type oldServer struct {
	statements []string
	want       map[int]string
}

func (s *oldServer) exec(statements ...string) {
	s.statements = append(s.statements, "USE imaflow; "+strings.Join(statements, ";\n"))
}

// compare has the query give the same rows there as on the current server, in any order.
func (s *oldServer) compare(d *database, query string) {
	sql := "SELECT count(), hex(sum(sipHash64(formatRow('TSV', *)))) FROM (" + query + "\n)"
	s.want[len(s.statements)] = strings.Join(d.rows(sql)[0], "\t")
	s.exec(sql)
}

func (s *oldServer) run(t *testing.T, python string) {
	input, err := json.Marshal(s.statements)
	must(t, err)
	cmd := exec.CommandContext(t.Context(), python, filepath.Join("testdata", "oldest.py"), t.TempDir())
	cmd.Stdin, cmd.Stderr = bytes.NewReader(input), os.Stderr
	output, err := cmd.Output()
	must(t, err)
	var answers []struct{ Rows, Error string }
	must(t, json.Unmarshal(output, &answers))
	for i, statement := range s.statements {
		if got := answers[i]; got.Error != "" || strings.TrimSpace(got.Rows) != s.want[i] {
			t.Errorf("%.300s\n got: %s%.600s\nwant: %s", statement, got.Rows, got.Error, s.want[i])
		}
	}
}

var placeholder = regexp.MustCompile(`\{(\w+):([^}]+)\}`)

// filled returns a question with values in place of its parameters.
func filled(q Question, required map[string]string) string {
	return placeholder.ReplaceAllStringFunc(q.SQL, func(text string) string {
		match := placeholder.FindStringSubmatch(text)
		value := ""
		for _, p := range q.Params {
			if p.Name == match[1] {
				if value = p.Default; p.Required {
					value = required[p.Name]
				}
			}
		}
		return fmt.Sprintf("CAST('%s' AS %s)", value, match[2])
	})
}

// It finds the tables, views, questions and scripts by looking, so new ones are covered unasked.
func TestTheSQLRunsOnTheOldestServer(t *testing.T) {
	python := os.Getenv("IMAFLOW_TEST_OLDEST_CHDB")
	if python == "" {
		fixture.Missing(t, "set IMAFLOW_TEST_OLDEST_CHDB to what .ci/oldest-clickhouse prints")
	}
	d := newDatabase(t)
	fillFleet(d, 3)
	d.rows("SYSTEM START MERGES")
	c := fixture.Named("all-targets-6.12")
	l, end := &splitLog{database: d, capture: c}, int(c.Number(t, "runtime_measurements_count"))
	state := l.send("forked", nil, 0, 1, l.records(c, 1, 20), verify.Evidence{})
	l.send("forked", state, 1, 21, l.records(c, 21, 60), verify.Evidence{})
	l.send("forked", state, 0, 21, l.records(c, 21, end), l.quote())
	feed(t, fixture.Named("template-ngv2-6.12"), d)
	past, now := origin("rebooted", 1), status(origin("rebooted", 2), 1)
	now.Deadline = time.Now()
	d.Device(device(past, 1, 1, "pruned"))
	d.attest(past, 10, 1)
	d.hosts.Append(now, nil)
	d.flush()
	for _, table := range []string{"device_rows", "watermark_rows"} {
		d.rows("ALTER TABLE " + table + " UPDATE stored = now() - INTERVAL 100 DAY WHERE 1 SETTINGS mutations_sync = 1")
	}

	// The two workers of "forked" wrote equal versions, of which the order of a copy would choose.
	d.rows("OPTIMIZE TABLE verdict_rows FINAL")
	d.rows("OPTIMIZE TABLE host_rows FINAL")

	old := &oldServer{
		statements: []string{"CREATE DATABASE imaflow ENGINE = Atomic; SELECT extract(version(), '^[0-9]+.[0-9]+')"},
		want:       map[int]string{0: fmt.Sprint(schema.OldestMajor, ".", schema.OldestMinor)},
	}
	old.exec(allStatements(t, schema.Layout{})...)
	const objects = "SELECT name FROM system.tables WHERE database = currentDatabase() AND engine LIKE "
	for _, table := range d.rows(objects + "'%MergeTree'") {
		file := filepath.Join(t.TempDir(), "rows")
		rows := d.text("SELECT hex(arrayStringConcat(groupArray(formatRow('RowBinary', *)))) FROM " + table[0])
		must(t, os.WriteFile(file, unhex(t, rows), 0o600))
		old.exec("INSERT INTO " + table[0] + " FROM INFILE '" + file + "' FORMAT RowBinary")
	}
	for _, view := range d.rows(objects + "'View'") {
		old.compare(d, "SELECT * FROM "+view[0])
	}
	required := map[string]string{"host": "forked", "name": d.text("SELECT min(name) FROM devices WHERE host = 'forked'"), "hash": d.text("SELECT max(digest) FROM measurements")}
	for _, q := range Questions() {
		old.compare(d, filled(q, required))
	}
	for _, query := range readersQueries(d, "forked") {
		old.compare(d, query)
	}

	scripts, err := filepath.Glob(filepath.Join(fixture.Root(), "deploy", "clickhouse", "*.sql"))
	must(t, err)
	for _, script := range scripts {
		// chDB cannot store roles.
		if name := filepath.Base(script); name != "grants.sql" {
			d.run("deploy", "clickhouse", name)
			old.exec(statements(t, "deploy", "clickhouse", name)...)
		}
	}
	d.expect("0", "SELECT count() FROM device_rows WHERE host = 'rebooted'")
	for _, table := range []string{"device_rows", "watermark_rows"} {
		old.compare(d, "SELECT DISTINCT host, stream FROM "+table)
	}
	old.run(t, python)
}

func unhex(t *testing.T, text string) []byte {
	raw, err := hex.DecodeString(text)
	must(t, err)
	return raw
}
