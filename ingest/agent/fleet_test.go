package agent_test

import (
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/imaflow/imaflow/ingest"
	"github.com/imaflow/imaflow/ingest/agent"
	"github.com/imaflow/imaflow/ingest/processor"
	"github.com/imaflow/imaflow/sink"
	"github.com/imaflow/imaflow/testdata/fixture/servers"
	"github.com/imaflow/imaflow/testdata/fixture/swtpm"
	"github.com/imaflow/imaflow/verify"
)

const patience = 90 * time.Second

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// background runs work until stop is called or the test ends.
func background(t *testing.T, work func(context.Context) error) (stop func()) {
	ctx, cancel := context.WithCancel(t.Context())
	var running sync.WaitGroup
	running.Go(func() {
		if err := work(ctx); err != nil {
			t.Error(err)
		}
	})
	stop = func() {
		cancel()
		running.Wait()
	}
	t.Cleanup(stop)
	return stop
}

// fleet is Kafka, ClickHouse and a processor.
type fleet struct {
	broker        *servers.Broker
	cluster       ingest.Cluster
	database      sink.Config
	processor     processor.Config
	stopProcessor func()
}

func startFleet(t *testing.T, options servers.KafkaOptions, judge verify.Config, prepare ...func(*fleet)) *fleet {
	f := &fleet{broker: servers.StartKafka(t, options), database: sink.Config{DSN: servers.ClickHouse(t)}}
	f.cluster = ingest.Cluster{Brokers: []string{f.broker.Brokers}}
	store, err := sink.OpenClickHouse(t.Context(), f.database)
	check(t, err)
	t.Cleanup(func() { check(t, store.Close()) })
	f.processor = processor.Config{
		Cluster: f.cluster, Store: store, KeyDir: t.TempDir(), Verify: judge, Workers: 1, Partitions: 2,
		FlushInterval: 50 * time.Millisecond, BeaconInterval: 200 * time.Millisecond, Logger: slog.New(slog.NewTextHandler(t.Output(), nil)),
	}
	for _, edit := range prepare {
		edit(f)
	}
	f.startProcessor(t)
	return f
}

func (f *fleet) startProcessor(t *testing.T) {
	t.Helper()
	ready := make(chan struct{})
	config := f.processor
	config.Ready = func() { close(ready) }
	f.stopProcessor = background(t, func(ctx context.Context) error { return processor.Run(ctx, config) })
	select {
	case <-ready:
	case <-time.After(patience):
		t.Fatal("the processor did not start")
	}
}

// host is an enrolled machine and its agent's configuration.
type host struct {
	*swtpm.Host
	t      *testing.T
	fleet  *fleet
	config agent.Config
}

// newHost returns a host that has no key file.
func (f *fleet) newHost(t *testing.T, id string, banks ...string) *host {
	h := &host{Host: swtpm.Start(t, banks...), t: t, fleet: f}
	h.config = agent.Config{
		Cluster: f.cluster, Host: id, TPM: h.Socket, Log: h.Log, BootIDFile: h.BootIDFile, StateDir: t.TempDir(),
		PollInterval: 20 * time.Millisecond, ControlInterval: 100 * time.Millisecond, QuoteInterval: time.Hour,
		Logger: slog.New(slog.NewTextHandler(t.Output(), nil)),
	}
	return h
}

func (f *fleet) addHost(t *testing.T, id string, banks ...string) *host {
	h := f.newHost(t, id, banks...)
	key, err := agent.Key(t.Context(), h.config)
	check(t, err)
	check(t, os.WriteFile(h.keyFile(), key.PEM, 0o600))
	return h
}

func (h *host) keyFile() string { return filepath.Join(h.fleet.processor.KeyDir, h.config.Host+".pem") }

func (h *host) run() (stop func()) {
	config := h.config
	return background(h.t, func(ctx context.Context) error { return agent.Run(ctx, config) })
}

func (h *host) once() {
	h.t.Helper()
	check(h.t, agent.Once(h.t.Context(), h.config))
}

// value returns one expression over the host's rows of a view.
func (h *host) value(expression, view string) string {
	h.t.Helper()
	sql := fmt.Sprintf("SELECT toString(%s) FROM %s WHERE host = {host:String}", expression, view)
	rows, err := sink.Query(h.t.Context(), h.fleet.database, sql, map[string]string{"host": h.config.Host})
	check(h.t, err)
	defer func() { check(h.t, rows.Close()) }()
	var values []string
	for rows.Next() {
		var text string
		check(h.t, json.Unmarshal(rows.Values()[0], &text))
		values = append(values, text)
	}
	check(h.t, rows.Err())
	return strings.Join(values, "\n")
}

func (h *host) await(expression, view, want string) {
	h.t.Helper()
	// Queries are most of what these tests cost, so they grow rarer on a slow machine.
	pause := max(200*time.Millisecond, h.fleet.processor.FlushInterval)
	for start := time.Now(); h.value(expression, view) != want; time.Sleep(pause + time.Since(start)/3) {
		if time.Since(start) > patience {
			h.t.Fatalf("%s is %s, want %s; anomalies:\n%s", expression, h.value(expression, view), want, h.value("message", "anomalies"))
		}
	}
}

func (h *host) awaitAttested(fresh bool) {
	h.t.Helper()
	h.await("(boot_id, status, records, attested_records, fresh)", "hosts", fmt.Sprintf("('%s','attested',%d,%[2]d,%v)", h.BootID, h.Records, fresh))
}

// awaitAnomalies waits until the host has exactly these kinds of anomaly, apart from policy findings.
func (h *host) awaitAnomalies(kinds ...string) {
	h.t.Helper()
	h.await("arrayStringConcat(arraySort(groupArrayIf(kind, class != 'policy' AND class != 'state')), ' ')", "anomalies", strings.Join(kinds, " "))
}

// firstRecords reads the topic until the host has sent n messages, and returns their first-record headers.
func (h *host) firstRecords(n int) (firsts []string) {
	h.t.Helper()
	client := h.fleet.broker.Client(kgo.ConsumeTopics(ingest.TopicLogs))
	defer client.Close()
	ctx, cancel := context.WithTimeout(h.t.Context(), patience)
	defer cancel()
	for len(firsts) < n && ctx.Err() == nil {
		for _, record := range client.PollFetches(ctx).Records() {
			for _, header := range record.Headers {
				if string(record.Key) == h.config.Host && header.Key == "first-record" {
					firsts = append(firsts, string(header.Value))
				}
			}
		}
	}
	if len(firsts) < n {
		h.t.Fatalf("%d messages, want %d", len(firsts), n)
	}
	return firsts
}
