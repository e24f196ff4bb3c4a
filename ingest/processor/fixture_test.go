package processor

import (
	"bytes"
	"context"
	"io"
	"log/slog"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/imaflow/imaflow/bench"
	"github.com/imaflow/imaflow/ingest"
	"github.com/imaflow/imaflow/sink"
	"github.com/imaflow/imaflow/testdata/fixture/servers"
	"github.com/imaflow/imaflow/verify"
)

const patience = time.Minute

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// memory is a store that shows tests what has been flushed to it.
type memory struct {
	sink.Store
	// before, if set, sees every event first.
	before func(*verify.Event)

	mu        sync.Mutex
	hosts     map[string]verify.HostStatus
	anomalies map[string]*verify.Anomaly
	forged    map[string][]byte
	lookups   atomic.Int64
}

func (m *memory) NewBuffer() sink.Buffer { return &memoryBuffer{Buffer: m.Store.NewBuffer(), store: m} }

func (m *memory) Checkpoints(ctx context.Context, hosts []string, found func(string, []byte) error) error {
	m.lookups.Add(1)
	for _, host := range hosts {
		if checkpoint, ok := m.forged[host]; ok {
			if err := found(host, checkpoint); err != nil {
				return err
			}
		}
	}
	return m.Store.Checkpoints(ctx, hosts, found)
}

func (m *memory) host(id string) verify.HostStatus {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.hosts[id]
}

// findings returns each anomaly above info as "host kind".
func (m *memory) findings() (all []string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, a := range m.anomalies {
		if a.Severity != verify.Info {
			all = append(all, a.Host+" "+a.Kind)
		}
	}
	slices.Sort(all)
	return all
}

type memoryBuffer struct {
	sink.Buffer
	store     *memory
	hosts     []verify.HostStatus
	anomalies []*verify.Anomaly
}

func (b *memoryBuffer) Event(e *verify.Event) {
	if b.store.before != nil {
		b.store.before(e)
	}
}

func (b *memoryBuffer) Anomaly(a *verify.Anomaly) { b.anomalies = append(b.anomalies, a) }

func (b *memoryBuffer) Checkpoint(h *verify.Host) {
	b.hosts = append(b.hosts, h.Status())
	b.Buffer.Checkpoint(h)
}

func (b *memoryBuffer) FlushCheckpoints(ctx context.Context) error {
	b.store.mu.Lock()
	defer b.store.mu.Unlock()
	for _, status := range b.hosts {
		if status.Version > b.store.hosts[status.Host].Version {
			b.store.hosts[status.Host] = status
		}
	}
	for _, a := range b.anomalies {
		b.store.anomalies[a.ID] = a
	}
	b.hosts, b.anomalies = nil, nil
	return b.Buffer.FlushCheckpoints(ctx)
}

type logBuffer struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (l *logBuffer) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func (l *logBuffer) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.String()
}

// site is a broker, a store and an enrolled fleet.
type site struct {
	t      *testing.T
	broker *servers.Broker
	client *kgo.Client
	store  *memory
	hosts  []*bench.Host
	config Config
	log    logBuffer
}

// newSite leaves the logs topic to the processor if partitions is zero.
func newSite(t *testing.T, partitions, hosts int, options ...servers.KafkaOptions) *site {
	s := &site{t: t, broker: servers.StartKafka(t, append(options, servers.KafkaOptions{})[0]), store: &memory{
		Store: sink.NewJSONLines(io.Discard), hosts: make(map[string]verify.HostStatus), anomalies: make(map[string]*verify.Anomaly),
	}}
	if partitions > 0 {
		s.broker.CreateTopic(ingest.TopicLogs, partitions, "message.timestamp.type", "CreateTime")
	}
	s.client = s.broker.Client(kgo.RecordPartitioner(kgo.ManualPartitioner()), kgo.ProducerLinger(0), kgo.ProducerBatchCompression(kgo.NoCompression()))
	s.config = Config{
		Cluster: ingest.Cluster{Brokers: []string{s.broker.Brokers}}, Store: s.store, Logger: slog.New(slog.NewTextHandler(&s.log, nil)),
		KeyDir: t.TempDir(), Workers: 2, FlushInterval: 20 * time.Millisecond, Listen: "127.0.0.1:0",
	}
	fleet := bench.NewFleet(bench.Config{Hosts: hosts, Batch: 6, KeepLog: true})
	check(t, fleet.WriteKeys(s.config.KeyDir))
	s.hosts = fleet.Hosts
	t.Cleanup(func() {
		if t.Failed() {
			t.Log(s.log.String())
		}
	})
	return s
}

// start returns when the processor is ready.
func (s *site) start() (stop func()) {
	s.t.Helper()
	ctx, cancel := context.WithCancel(context.Background())
	config, ready, ended := s.config, make(chan struct{}), make(chan error, 1)
	config.Ready = func() { close(ready) }
	go func() { ended <- Run(ctx, config) }()
	select {
	case <-ready:
	case err := <-ended:
		cancel()
		s.t.Fatal(err)
	}
	stop = sync.OnceFunc(func() {
		cancel()
		if err := <-ended; err != nil {
			s.t.Error(err)
		}
	})
	s.t.Cleanup(stop)
	return stop
}

func toMessage(m bench.Message) *ingest.Message {
	return &ingest.Message{
		Host: m.Host, BootID: m.BootID, FirstRecord: m.FirstRecord, Records: m.Records, Quote: m.Quote, Signature: m.Signature, Nonce: m.Nonce,
	}
}

func toRecord(partition int32, m *ingest.Message) *kgo.Record {
	record := &kgo.Record{Topic: ingest.TopicLogs, Partition: partition, Key: []byte(m.Host), Value: m.Records}
	for _, h := range m.Headers() {
		record.Headers = append(record.Headers, kgo.RecordHeader(h))
	}
	return record
}

func (s *site) produce(records ...*kgo.Record) {
	s.t.Helper()
	check(s.t, s.client.ProduceSync(s.t.Context(), records...).FirstErr())
	time.Sleep(2 * time.Millisecond) // Whatever is sent next has a later time.
}

// send returns the length of the host's log after the message.
func (s *site) send(partition int32, m bench.Message) (records uint64) {
	s.t.Helper()
	s.produce(toRecord(partition, toMessage(m)))
	return m.FirstRecord + uint64(m.Count) - 1
}

func (s *site) consume(topic string, count int) (records []*kgo.Record) {
	s.t.Helper()
	ctx, cancel := context.WithTimeout(s.t.Context(), patience)
	defer cancel()
	for consumer := s.broker.Client(kgo.ConsumeTopics(topic)); len(records) < count; {
		fetches := consumer.PollFetches(ctx)
		check(s.t, fetches.Err())
		records = append(records, fetches.Records()...)
	}
	return records
}

func (s *site) await(what string, done func() bool) {
	s.t.Helper()
	for start := time.Now(); !done(); time.Sleep(10 * time.Millisecond) {
		if time.Since(start) > patience {
			s.t.Fatalf("gave up waiting for %s; found %q", what, s.store.findings())
		}
	}
}

func (s *site) awaitAttested(host *bench.Host, records uint64) {
	s.t.Helper()
	s.await(host.ID+" to be attested", func() bool {
		status := s.store.host(host.ID)
		return status.Status == verify.Attested && status.BootID == host.BootID() && status.AttestedRecords == records
	})
}

func (s *site) awaitLog(text string) {
	s.t.Helper()
	s.await(text, func() bool { return strings.Contains(s.log.String(), text) })
}

func (s *site) awaitFindings(want ...string) {
	s.t.Helper()
	s.await("findings", func() bool { return len(s.store.findings()) >= len(want) })
	slices.Sort(want)
	if got := s.store.findings(); !slices.Equal(got, want) {
		s.t.Fatalf("found %q, want %q", got, want)
	}
}

func (s *site) awaitGap(host *bench.Host) {
	s.t.Helper()
	s.await("a gap", func() bool { return slices.Contains(s.store.findings(), host.ID+" log_gap") })
}

// get asks the latest listener of that name.
func (s *site) get(listener, path string) (status int, body string) {
	s.t.Helper()
	addresses := regexp.MustCompile(`"serving `+listener+`" address=(\S+)`).FindAllStringSubmatch(s.log.String(), -1)
	request, err := http.NewRequestWithContext(s.t.Context(), http.MethodGet, "http://"+addresses[len(addresses)-1][1]+path, nil)
	check(s.t, err)
	response, err := new(http.Transport).RoundTrip(request)
	check(s.t, err)
	defer func() { _ = response.Body.Close() }()
	text, err := io.ReadAll(response.Body)
	check(s.t, err)
	return response.StatusCode, string(text)
}

func (s *site) awaitMetric(series string, want int) {
	s.t.Helper()
	line := series + " " + strconv.Itoa(want)
	s.await(line, func() bool {
		_, body := s.get("metrics", "/metrics")
		return strings.Contains(body, "\n"+line+"\n")
	})
}
