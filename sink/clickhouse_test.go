package sink

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/imaflow/imaflow/testdata/fixture/servers"
	"github.com/imaflow/imaflow/verify"
)

func (d *database) checkpoints(hosts ...string) map[string]string {
	d.t.Helper()
	found := map[string]string{}
	must(d.t, d.store.Checkpoints(d.t.Context(), hosts, func(host string, checkpoint []byte) error {
		found[host] += string(checkpoint)
		return nil
	}))
	return found
}

func TestTheHighestVersionOfAHostStands(t *testing.T) {
	d := unmerged(t)
	const odd = "b'\\\x00\xff"
	write := func(host string, version uint64, partition int32, deadline time.Time, state verify.Status) {
		s := status(origin(host, 1), version)
		s.Position.Partition, s.Deadline, s.Status = partition, deadline, state
		d.hosts.Append(s, fmt.Appendf(nil, "\x00%d", version))
		d.flush()
	}
	write("a", 5, 0, noon.Add(time.Hour), verify.Attested)
	write("a", 4, 0, noon, verify.Broken)
	write(odd, 1, 0, time.Time{}, verify.Attested)
	write(odd, 2, 1, noon, verify.Pending)
	write("never", 1, 0, time.Time{}, verify.Attested)
	write("backdated", 1, 0, time.Unix(-5, 0), verify.Silent)

	many := []string{"a", odd, "a"}
	for i := range 100_000 {
		many = append(many, "absent-"+strconv.Itoa(i))
	}
	if got, want := d.checkpoints(many...), map[string]string{"a": "\x005", odd: "\x002"}; !maps.Equal(got, want) {
		t.Errorf("checkpoints %q, want %q", got, want)
	}
	refusal := errors.New("refused")
	if err := d.store.Checkpoints(t.Context(), many[:2], func(string, []byte) error { return refusal }); !errors.Is(err, refusal) {
		t.Errorf("got %v, want the callback's error", err)
	}

	for _, c := range []struct {
		partitions []int32
		now        time.Time
		limit      int
		want       []string
	}{
		{[]int32{0, 1}, noon, 9, []string{"backdated", odd}},
		{[]int32{0}, noon.Add(time.Hour), 9, []string{"backdated", "a"}},
		{[]int32{0, 1}, noon.Add(time.Hour), 2, []string{"backdated", odd}},
		{nil, noon, 9, nil},
	} {
		got, err := d.store.Overdue(t.Context(), c.partitions, c.now, c.limit)
		if err != nil || !slices.Equal(got, c.want) {
			t.Errorf("%+v: got %q, %v", c, got, err)
		}
	}
	counts, err := d.store.CountHosts(t.Context(), []int32{0})
	if want := (map[verify.Status]uint64{verify.Attested: 2, verify.Silent: 1}); err != nil || !maps.Equal(counts, want) {
		t.Errorf("counts %v, %v", counts, err)
	}
}

func TestProcessorsThatStartAtOnceAgree(t *testing.T) {
	dsn := servers.ClickHouse(t)
	for round := range 3 {
		config := Config{DSN: dsn + "-new%60" + strconv.Itoa(round), Retention: 24 * time.Hour}
		secrets := make([][]byte, 6)
		var group sync.WaitGroup
		for i := range secrets {
			group.Go(func() {
				store, err := OpenClickHouse(t.Context(), config)
				if err == nil {
					secrets[i], err = store.BeaconSecret(t.Context())
					err = errors.Join(err, store.Close())
				}
				if err != nil {
					t.Error(err)
				}
			})
		}
		group.Wait()
		if distinct := slices.CompactFunc(secrets, bytes.Equal); len(distinct) != 1 || len(distinct[0]) != 32 {
			t.Fatalf("secrets: %x", distinct)
		}
		d := open(t, config)
		d.expect("1", "SELECT count() FROM beacon_secret")
		d.expect("", "SELECT name FROM system.tables WHERE database = currentDatabase() AND as_select LIKE '%secret%'")

		d.rows("TRUNCATE TABLE beacon_secret")
		if next, err := d.store.BeaconSecret(t.Context()); err != nil || bytes.Equal(next, secrets[0]) {
			t.Errorf("no new secret after the old was dropped: %v", err)
		}
	}
}

func TestFlushesSurviveFaults(t *testing.T) {
	server := servers.StartClickHouse(t, servers.ClickHouseOptions{Proxy: true})
	d := open(t, Config{DSN: server.DSN})
	a, record := origin("a", 1), uint64(0)
	fill := func(name string) {
		record++
		d.Event(load(a, record, 10, name, linear("7:0")))
		d.Anomaly(&verify.Anomaly{ID: strconv.FormatUint(record, 10), Host: "a"})
		d.attest(a, 10, record)
	}
	fail := func(ctx context.Context) error {
		t.Helper()
		size := d.Size()
		err := d.FlushRows(ctx)
		if err == nil || d.Size() != size {
			t.Fatalf("error %v, and %d of %d bytes kept", err, d.Size(), size)
		}
		return err
	}
	fill("first")
	d.flush()

	server.Proxy.Cut()
	fill("after-idle")
	d.flush()

	fill("unanswered")
	lost := server.Proxy.SwallowAnswer(func(request []byte) bool { return bytes.Contains(request, []byte("unanswered")) })
	if d.FlushRows(t.Context()) != nil {
		d.flush()
	}
	<-lost

	fill("hung")
	server.Proxy.Delay(time.Hour)
	ctx, cancel := context.WithCancel(t.Context())
	time.AfterFunc(100*time.Millisecond, cancel)
	if err := fail(ctx); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v, want the context's error", err)
	}
	server.Proxy.Heal()

	fill("restarted")
	server.Stop()
	wantError(t, fail(t.Context()), "insert into event_rows")
	server.Start()
	d.flush()

	if d.Size() != 0 {
		t.Errorf("%d bytes left", d.Size())
	}
	d.expect("first | after-idle | unanswered | hung | restarted", "SELECT name FROM dm_targets WHERE attested ORDER BY record")
	d.expect("5", "SELECT count() FROM anomalies")
}

func TestConnectionOptions(t *testing.T) {
	server := servers.StartClickHouse(t, servers.ClickHouseOptions{TLS: true})
	dsn, err := url.Parse(server.DSN)
	must(t, err)
	password, _ := dsn.User.Password()
	dsn.User = url.User(dsn.User.Username())

	for i, option := range []string{"", "&compress=lz4", "&compress=zstd", "&async_insert=1&wait_for_async_insert=0"} {
		d := open(t, Config{DSN: dsn.String() + option, Password: password, TLS: servers.ClientTLS()})
		d.Event(load(origin("a", 1), uint64(i+1), 10, "a", linear("7:0")))
		d.flush()
		d.expect(strconv.Itoa(i+1), "SELECT count() FROM dm_targets WHERE device_name = '7:0'")
	}

	_, err = OpenClickHouse(t.Context(), Config{DSN: server.DSN})
	wantError(t, err, "--clickhouse-tls-ca")
	_, err = OpenClickHouse(t.Context(), Config{DSN: server.DSN, Password: "wrong", TLS: servers.ClientTLS()})
	wantError(t, err, "check the user and the password")
}

func TestSecretsAreNeverPrinted(t *testing.T) {
	for dsn, want := range map[string]string{
		"clickhouse://u:hunter2@db:1/x":                 "db:1/x",
		"u:hunter2@db":                                  "db:9000/default",
		"tcp://[::1]?password=hunter2&secure=true":      "[::1]:9440/default",
		"clickhouse://u:hunter2/x@db":                   "percent-encode",
		"clickhouse://u:1#hunter2@db":                   "percent-encode",
		"clickhouse://u:hunter2%zz@db":                  "percent-encode",
		"clickhouse://u:hunter2":                        "not of the form",
		"https://u:hunter2@db":                          "native port",
		"clickhouse://u:hunter2@db?dial_timeout=always": "dial timeout",
	} {
		config := Config{DSN: dsn, Password: "hunter2"}
		_, err := config.options()
		var out bytes.Buffer
		fmt.Fprintf(&out, "%v %+v %#v %v", config, &config, config, err)
		slog.New(slog.NewJSONHandler(&out, nil)).Info("", "config", config)
		if strings.Contains(out.String(), "hunter2") || !strings.Contains(out.String(), want) {
			t.Errorf("%s gives %s", dsn, &out)
		}
	}
}
