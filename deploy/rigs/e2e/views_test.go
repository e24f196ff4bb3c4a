//go:build linux

package e2e

import (
	"encoding/json"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
)

// send is `imaflow send` with the capture's last quote.
func (s *site) send(t testing.TB, c capture, host string, flags ...string) outcome {
	t.Helper()
	s.enrol(t, host, c.Read(t, "ak.pem"))
	return succeed(t, "imaflow", append([]string{
		"send", "--brokers", s.broker.Brokers, "--host", host, "--boot-id", c.bootID,
		"--quote", c.Path("quote.msg"), "--signature", c.Path("quote.sig"), "--nonce", c.Text(t, "nonce.hex"),
		"--pcr-values", c.Path("quote.pcrs"), c.Path("binary_runtime_measurements"),
	}, flags...)...)
}

func contractColumns(t *testing.T, s *site) {
	s.send(t, loadCapture(t, "all-targets-6.12"), "columns", "--batch-size=37")
	s.settle(t)
	for view, kinds := range map[string]struct{ text, number, truth, other string }{
		"dm_events": {"time event name uuid active_table_hash inactive_table_hash new_name", "generation record major minor", "digest_ok attested", "capacity"},
		"dm_targets": {
			"name target_name target_version cipher_string root_digest verity_mode",
			"generation record target_index target_begin target_len", "attested", "key_size attrs",
		},
		"devices":   {"name active_table_hash", "major minor", "present attested certain", "targets"},
		"hosts":     {"last_seen last_quote status", "records attested_records", "fresh", ""},
		"anomalies": {"id class kind severity message time device", "record version", "attested", "details"},
	} {
		found := rows[map[string]json.RawMessage](t, s, "SELECT * FROM "+view+" WHERE host = 'columns' LIMIT 1")
		if len(found) == 0 {
			t.Fatalf("%s is empty", view)
		}
		for columns, form := range map[string]string{"host boot_id " + kinds.text: `^"`, kinds.number: `^\d+$`, kinds.truth: `^(true|false)$`, kinds.other: `.`} {
			for column := range strings.FieldsSeq(columns) {
				if value := found[0][column]; !regexp.MustCompile(form).Match(value) {
					t.Errorf("%s.%s is %q, want %s", view, column, value, form)
				}
			}
		}
	}
}

type target struct {
	Index, Begin, Len uint64
	Type              string
	Attrs             map[string]string
}

// tableArguments gives the places of some attributes in a line of `dmsetup table`.
var tableArguments = map[string]map[string]int{
	"linear": {"device_name": 3, "start": 4}, "crypt": {"cipher_string": 3}, "verity": {"root_digest": 11}, "raid": {"raid_type": 3},
}

func (g target) describes(line []string) bool {
	for key, place := range tableArguments[line[2]] {
		if g.Attrs[key] != line[place] {
			return false
		}
	}
	// An undocumented target logs no type.
	return fmt.Sprint(g.Begin, g.Len) == line[0]+" "+line[1] && (g.Type == line[2] || g.Type == "")
}

type deviceRow struct {
	Host, Name                 string
	Minor                      int
	Present, Attested, Certain bool
	Candidates                 []string
	Targets                    []target
}

var infoLine = regexp.MustCompile(`(?m)^(.*?) +\d+ +(\d+) [L-][I-][s-][wr] `)

// dmsetup returns the true tables at a quote, as lines of words.
func (c capture) dmsetup(t testing.TB, q quote) map[volume][][]string {
	t.Helper()
	tables, lines := map[volume][][]string{}, strings.Split(string(c.Read(t, q.StatePrefix+"dmsetup-table.txt")), "\n")
	for _, match := range infoLine.FindAllStringSubmatch(string(c.Read(t, q.StatePrefix+"dmsetup-info.txt")), -1) {
		// The name is spelled as `imaflow query` shows the corpus's one byte that is not UTF-8.
		v := volume{strings.ReplaceAll(match[1], "\xff", `\xff`), must(strconv.Atoi(match[2]))}
		for _, line := range lines {
			if row, ok := strings.CutPrefix(line, match[1]+": "); ok && row != "" {
				tables[v] = append(tables[v], strings.Fields(row))
			}
		}
	}
	return tables
}

func devicesAgreeWithDmsetup(t *testing.T, s *site) {
	// Each host stops at another quote of a capture, and later sends the rest with no quote.
	truth := map[string]map[volume][][]string{}
	var quoted, unquoted []message
	for _, c := range quotedCaptures(t) {
		if strings.HasPrefix(c.Name, "per-rule-templates") {
			continue // Its dm events have no payload.
		}
		for i, stop := range c.quotes {
			host, sent := fmt.Sprintf("dmsetup-%s-%d", c.Name, i), 0
			s.enrol(t, host, c.Read(t, "ak.pem"))
			for _, q := range c.quotes[:i+1] {
				quoted, sent = append(quoted, c.cut(host, c.binary, sent, q.records).with(q.headers)), q.records
			}
			unquoted, truth[host] = append(unquoted, c.cut(host, c.binary, sent, len(c.binary))), c.dmsetup(t, stop)
		}
	}
	s.produce(t, quoted...)
	s.settle(t)

	const ours = " WHERE host LIKE 'dmsetup-%'"
	devices := map[string][]deviceRow{}
	for _, d := range rows[deviceRow](t, s, "SELECT host, name, minor, present, attested, certain, candidates, targets FROM devices"+ours) {
		devices[d.Host] = append(devices[d.Host], d)
	}
	type loadRow struct {
		Hash string
		target
	}
	loads := map[string]target{}
	for _, load := range rows[loadRow](t, s, "SELECT DISTINCT table_hash AS hash, target_begin AS begin, target_len AS len, target_name AS type, attrs FROM dm_targets"+ours+" AND num_targets = 1") {
		loads[load.Hash] = load.target
	}
	certain := 0
	for host, tables := range truth {
		for _, d := range devices[host] {
			table, exists := tables[volume{d.Name, d.Minor}]
			if !d.Attested || d.Certain && (d.Present != exists || exists && !slices.EqualFunc(d.Targets, table, target.describes)) {
				t.Errorf("%s shows %+v, but dmsetup %v", host, d, table)
			}
			if d.Certain {
				certain++
			}
		}
		for v, table := range tables {
			isTrue := func(hash string) bool { return len(table) > 1 || loads[hash].describes(table[0]) }
			if !slices.ContainsFunc(devices[host], func(d deviceRow) bool {
				return d.Minor == v.minor && (d.Certain && d.Present || slices.ContainsFunc(d.Candidates, isTrue))
			}) {
				t.Errorf("%s does not account for %v with %v", host, v, table)
			}
		}
	}
	if certain < 200 {
		t.Errorf("only %d certain devices were compared", certain)
	}

	const state = "(id, name, uuid, minor, present, active_table_hash, inactive_table_hash, record)"
	before := s.texts(t, state, "devices"+ours+" AND attested")
	s.produce(t, unquoted...)
	s.settle(t)
	after := s.texts(t, state, "devices"+ours+" AND attested")
	for host := range truth {
		if !slices.Equal(before[host], after[host]) {
			t.Errorf("unquoted records changed the attested devices of %s from\n%v to\n%v", host, before[host], after[host])
		}
	}
}

func measurements(t *testing.T, s *site) {
	const host = "measured"
	c := loadCapture(t, "tcb-mixed-6.12")
	s.send(t, c, host)
	s.settle(t)
	var want []string
	for i, line := range c.ascii {
		if !dmEventName.Match(line) {
			words := strings.Fields(string(line))
			isViolation := strings.Trim(words[1], "0") == ""
			want = append(want, fmt.Sprintf("(%d,'%s',%v)", i+1, words[3], !isViolation))
		}
	}
	slices.Sort(want)
	got := s.texts(t, "(record, concat(algorithm, ':', digest), attested)", "measurements WHERE host = 'measured'")[host]
	if !slices.Equal(got, want) {
		t.Errorf("the view has %d measurements that differ from the log's %d", len(got), len(want))
	}
	file := strings.Fields(string(c.ascii[100]))
	if ran := rows[struct{ Host, Name string }](t, s, "ran-hash", "hash="+file[3]); !slices.Contains(ran, struct{ Host, Name string }{host, file[4]}) {
		t.Errorf("ran-hash gives %v, want %s on %s", ran, file[4], host)
	}
}
