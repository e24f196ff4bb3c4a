package sink

import (
	"encoding/hex"
	"fmt"
	"maps"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/imaflow/imaflow/decode"
	"github.com/imaflow/imaflow/testdata/fixture"
	"github.com/imaflow/imaflow/verify"
)

// started is the time of every message, since a replay keeps its times.
var started = time.Now()

// feed runs a capture through the engine as one host, with each quote when it was taken.
func feed(t testing.TB, c fixture.Capture, out Buffer) {
	t.Helper()
	feedQuoted(t, c, out, c.Quotes(t), true)
}

// feedQuoted uses only these quotes, and sends the records after the last only with tail.
func feedQuoted(t testing.TB, c fixture.Capture, out Buffer, quotes []fixture.Quote, tail bool) {
	t.Helper()
	log := c.Log(t)
	var parsed decode.Batch
	must(t, parsed.Unmarshal(log))
	engine, host := verify.NewEngine(verify.Config{Measurements: true}), verify.NewHost(c.Name)
	send := func(batch verify.Batch) {
		batch.Host, batch.BootID, batch.Time = host, c.Text(t, "boot_id"), started
		batches := []verify.Batch{batch}
		engine.Round(batches, out)
		must(t, batches[0].Err)
	}
	sent, offset := uint64(0), 0
	for _, q := range quotes {
		key, err := verify.ParseKey(c.Read(t, "ak.pem"))
		must(t, err)
		values, err := verify.ParsePCRValues(c.Read(t, q.PCRsJSON))
		must(t, err)
		end := parsed.Records[q.Records-1].End
		send(verify.Batch{
			FirstRecord: sent + 1, Records: log[offset:end], Key: key,
			Evidence: verify.Evidence{Quote: c.Read(t, q.Message), Signature: c.Read(t, q.Signature), PCRValues: values},
		})
		sent, offset = q.Records, end
	}
	if tail && offset < len(log) {
		send(verify.Batch{FirstRecord: sent + 1, Records: log[offset:]})
	}
	out.Checkpoint(host)
}

// dmsetupTables returns the fields of each line of `dmsetup table`, by device.
func dmsetupTables(t testing.TB, c fixture.Capture) map[string][][]string {
	tables := map[string][][]string{}
	for line := range strings.Lines(string(c.Read(t, "dmsetup-table.txt"))) {
		if name, row, _ := strings.Cut(line, ": "); strings.TrimSpace(row) != "" {
			tables[name] = append(tables[name], strings.Fields(row))
		}
	}
	return tables
}

func (d *database) column(index int, sql string, params ...string) []string {
	d.t.Helper()
	var values []string
	for _, row := range d.rows(sql, params...) {
		values = append(values, row[index])
	}
	return values
}

func sameSet(t testing.TB, what string, got, want []string) {
	t.Helper()
	slices.Sort(got)
	slices.Sort(want)
	if len(want) == 0 || !slices.Equal(got, want) {
		t.Errorf("%s\n got: %q\nwant: %q", what, got, want)
	}
}

func TestRealCaptures(t *testing.T) {
	d := unmerged(t)
	targets, mixed, lifecycle := fixture.Named("all-targets-6.12"), fixture.Named("tcb-mixed-6.12"), fixture.Named("lifecycle-6.12")
	captures := []fixture.Capture{targets, mixed, lifecycle, fixture.Named("big-tables-6.1"), fixture.Named("no-tpm-6.12"), fixture.Named("clear-rename-6.1")}
	for range 2 { // As after a crash before the checkpoint.
		for _, c := range captures {
			feed(t, c, d)
		}
		d.flush()
	}
	sub := func(name string, test func(*testing.T, *database)) {
		t.Run(name, func(t *testing.T) { test(t, &database{t: t, config: d.config}) })
	}

	sub("each record once", func(t *testing.T, d *database) {
		for _, c := range captures {
			records, attested := c.Number(t, "runtime_measurements_count"), uint64(0)
			violations := uint64(strings.Count("\n"+string(c.Read(t, "ascii_runtime_measurements")), " "+strings.Repeat("0", 40)+" "))
			if len(c.Quotes(t)) > 0 {
				attested = records - violations
			}
			d.expect(fmt.Sprint(records, records, attested), `SELECT count(), uniqExact(record), countIf(attested) FROM (
				SELECT host, record, attested FROM dm_events UNION ALL SELECT host, record, attested FROM measurements
			) WHERE host = {host:String}`, "host="+c.Name)
		}
		d.expect("", "SELECT host, id FROM devices GROUP BY host, pcr, id HAVING count() > 1")
		sameSet(t, "not-attested", d.column(0, "not-attested"), []string{"no-tpm-6.12"})
	})

	sub("devices", func(t *testing.T, d *database) {
		for _, c := range []fixture.Capture{targets, mixed} {
			tables := dmsetupTables(t, c)
			rows := d.rows(`SELECT name, arrayStringConcat(arrayMap(t -> concat(t.begin, '+', t.len), targets), ' ')
				FROM devices WHERE host = {host:String} AND present AND attested AND certain AND complete`, "host="+c.Name)
			if len(rows) < len(tables)/2 {
				t.Errorf("%s: %d of %d devices", c.Name, len(rows), len(tables))
			}
			for _, row := range rows {
				var want []string
				for _, line := range tables[row[0]] {
					want = append(want, line[0]+"+"+line[1])
				}
				if row[1] != strings.Join(want, " ") {
					t.Errorf("%s is %s, want %s", row[0], row[1], want)
				}
			}
		}
	})

	sub("root digests and ciphers", func(t *testing.T, d *database) {
		var digests, got, want []string
		ciphers := map[string]int{}
		for name, table := range dmsetupTables(t, targets) {
			for _, line := range table {
				switch line[2] {
				case "verity":
					digests = append(digests, name+" "+line[11])
				case "crypt":
					size := strconv.Itoa(len(line[4]) / 2)
					if inKeyring := strings.Split(line[4], ":"); len(inKeyring) > 1 {
						size = inKeyring[1]
					}
					ciphers[line[3]+" "+size]++
				}
			}
		}
		for _, row := range d.rows("root-digests") {
			if row[len(row)-1] == targets.Name {
				got = append(got, row[0]+" "+row[1])
			}
		}
		sameSet(t, "root-digests", got, digests)
		got = nil
		for cipher, devices := range ciphers {
			want = append(want, fmt.Sprint(cipher, " 1 ", devices, devices))
		}
		for _, row := range d.rows("ciphers", "host="+targets.Name) {
			got = append(got, strings.Join(row[:5], " "))
		}
		sameSet(t, "ciphers", got, want)
	})

	sub("unencrypted", func(t *testing.T, d *database) {
		for _, c := range []fixture.Capture{targets, mixed} {
			tables := dmsetupTables(t, c) // No device in these rests on a crypt device.
			maps.DeleteFunc(tables, func(_ string, table [][]string) bool {
				return len(table) == 1 && table[0][2] == "crypt" && table[0][3] != "cipher_null-ecb"
			})
			sameSet(t, c.Name, d.column(1, "unencrypted", "host="+c.Name), slices.Collect(maps.Keys(tables)))
		}
	})

	sub("history", func(t *testing.T, d *database) {
		var all, secure []string
		for i, line := range strings.Split(string(targets.Read(t, "ascii_runtime_measurements")), "\n") {
			if fields := strings.Fields(line); len(fields) == 6 && strings.HasPrefix(fields[4], "dm_") {
				all = append(all, strconv.Itoa(i+1))
				if strings.Contains(fields[5], hex.EncodeToString([]byte("name=crypt-aead_dif,"))) {
					secure = append(secure, strconv.Itoa(i+1))
				}
			}
		}
		sameSet(t, "changes", d.column(2, "changes", "host="+targets.Name), all)
		sameSet(t, "device-history", d.column(3, "device-history", "host="+targets.Name, "name=crypt-aead_dif"), secure)
	})

	sub("ran-hash and anomalies", func(t *testing.T, d *database) {
		file := regexp.MustCompile(` (sha256:\w+) (/mnt/usr/share/file-967) `).FindStringSubmatch(string(mixed.Read(t, "ascii_runtime_measurements")))
		if got := d.text("ran-hash", "hash="+file[1]); !strings.HasPrefix(got, mixed.Name+" "+file[2]+" sha256 1 ") || !strings.HasSuffix(got, " true") {
			t.Errorf("%s: %s", file[2], got)
		}
		if got := d.text("recent-anomalies", "host="+targets.Name); !regexp.MustCompile(`weak_cipher crypt-null \d+ true`).MatchString(got) {
			t.Errorf("no attested weak_cipher in %s", got)
		}
	})

	sub("checkpoints", func(t *testing.T, _ *database) {
		host, err := verify.RestoreHost(mixed.Name, []byte(d.checkpoints(mixed.Name)[mixed.Name]))
		must(t, err)
		if got := host.Status().AttestedRecords; got != mixed.Number(t, "runtime_measurements_count") {
			t.Errorf("%d records attested", got)
		}
	})
}

func TestRecordsAfterTheLastQuoteChangeNoAttestedDevice(t *testing.T) {
	const state = `SELECT host, name, uuid, minor, present, active_table_hash, inactive_table_hash, targets
		FROM devices WHERE attested ORDER BY host, id`
	d := unmerged(t)
	feedAll := func(tail bool) {
		for _, c := range fixture.All(t) {
			quotes := c.Quotes(t)
			for n := 1; n < len(quotes); n++ {
				c.Name = filepath.Base(c.Dir) + "/" + strconv.Itoa(n)
				feedQuoted(t, c, d, quotes[:n], tail)
			}
		}
		d.flush()
	}
	feedAll(false)
	atTheQuote := d.text(state)
	feedAll(true)
	d.expect(atTheQuote, state)
	d.expect("1 0", "SELECT count() > 10, countIf(certain) FROM devices WHERE pending")
}
