package sink

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/imaflow/imaflow/decode"
	"github.com/imaflow/imaflow/testdata/fixture/servers"
	"github.com/imaflow/imaflow/verify"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t testing.TB, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("got error %v, want one with %q", err, text)
	}
}

// database is a migrated database and one buffer into it.
type database struct {
	t      testing.TB
	config Config
	store  *ClickHouse
	*columnBuffer
}

func newDatabase(t testing.TB) *database { return open(t, Config{DSN: servers.ClickHouse(t)}) }

func open(t testing.TB, config Config) *database {
	t.Helper()
	store, err := OpenClickHouse(t.Context(), config)
	must(t, err)
	d := &database{t, config, store, store.NewBuffer().(*columnBuffer)}
	t.Cleanup(func() {
		must(t, d.Close())
		must(t, store.Close())
	})
	return d
}

func (d *database) flush() {
	d.t.Helper()
	must(d.t, d.FlushRows(d.t.Context()))
	must(d.t, d.FlushCheckpoints(d.t.Context()))
}

func ask(ctx context.Context, config Config, sql string, params ...string) ([][]string, error) {
	named := map[string]string{}
	for _, param := range params {
		name, value, _ := strings.Cut(param, "=")
		named[name] = value
	}
	rows, err := Query(ctx, config, sql, named)
	if err != nil {
		return nil, err
	}
	defer func() { _ = rows.Close() }()
	var table [][]string
	for rows.Next() {
		var row []string
		for _, value := range rows.Values() {
			text := string(value)
			if value[0] == '"' {
				err = errors.Join(err, json.Unmarshal(value, &text))
			}
			row = append(row, text)
		}
		table = append(table, row)
	}
	return table, errors.Join(err, rows.Err())
}

func (d *database) rows(sql string, params ...string) [][]string {
	d.t.Helper()
	table, err := ask(d.t.Context(), d.config, sql, params...)
	must(d.t, err)
	return table
}

// text gives an answer with spaces between values and " | " between rows.
func (d *database) text(sql string, params ...string) string {
	d.t.Helper()
	var lines []string
	for _, row := range d.rows(sql, params...) {
		lines = append(lines, strings.Join(row, " "))
	}
	return strings.Join(lines, " | ")
}

func (d *database) expect(want, sql string, params ...string) {
	d.t.Helper()
	if got := d.text(sql, params...); got != want {
		d.t.Errorf("%s %q\n got: %s\nwant: %s", sql, params, got, want)
	}
}

var noon = time.Date(2026, 1, 2, 12, 0, 0, 0, time.UTC)

func origin(host string, stream uint64) verify.Origin {
	return verify.Origin{Host: host, BootID: "boot-" + strconv.FormatUint(stream, 10), Generation: 1, Stream: stream, Branch: stream, Time: noon}
}

// target makes a row of a table from its type and key=value attributes.
func target(kind string, attrs ...string) decode.Target {
	t := decode.Target{Len: 2048, Name: []byte(kind), Version: []byte("1.0.0")}
	for _, attr := range attrs {
		key, value, _ := strings.Cut(attr, "=")
		t.Attrs = append(t.Attrs, decode.Attr{Key: []byte(key), Value: []byte(value)})
	}
	return t
}

func linear(on string) decode.Target { return target("linear", "device_name="+on, "start=0") }

func crypt(cipher string) decode.Target {
	return target("crypt", "cipher_string="+cipher, "key_size=64")
}

func load(o verify.Origin, record uint64, pcr uint32, name string, table ...decode.Target) *verify.Event {
	return &verify.Event{
		Origin: o, Record: record, PCR: pcr, Name: []byte("dm_table_load"), DigestOK: true,
		DM: &decode.Event{Kind: decode.Load, Device: decode.Metadata{Name: []byte(name), Major: 253}, Targets: table},
	}
}

// device is present and certain, with its id for a minor number.
func device(o verify.Origin, id, record uint64, name string, table ...decode.Target) *verify.DeviceState {
	return &verify.DeviceState{
		Origin: o, ID: id, Record: record, PCR: 10, Name: []byte(name), Major: 253, Minor: uint32(id), Present: true, Certain: true,
		ActiveHash: decode.TableHash{Sum: sha256.Sum256([]byte(name)), Set: true}, Complete: true, NumTargets: uint32(len(table)), Targets: table,
	}
}

func (d *database) attest(o verify.Origin, pcr uint32, record uint64) {
	d.Watermark(&verify.Watermark{Origin: o, PCR: pcr, Record: record})
}

func status(o verify.Origin, version uint64) *verify.HostStatus {
	return &verify.HostStatus{
		Host: o.Host, Version: version, BootID: o.BootID, Generation: 1, Stream: o.Stream,
		Records: 100, Status: verify.Attested, LastSeen: o.Time,
	}
}
