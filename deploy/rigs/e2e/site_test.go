//go:build linux

package e2e

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/imaflow/imaflow/testdata/fixture/servers"
)

// The names are spelled out, so that a change to the product's constants fails here.
const (
	logsTopic      = "ima.logs"
	anomaliesTopic = "ima.anomalies"
	rejectedTopic  = "ima.rejected"
	consumerGroup  = "imaflow"
)

// A site is a broker, a database and a processor.
type site struct {
	broker *servers.Broker
	client *kgo.Client
	// database holds the flags that reach ClickHouse.
	database  []string
	keys      string
	processor *daemon
}

func newSite(t testing.TB, broker *servers.Broker, database ...string) *site {
	s := &site{database: database, keys: filepath.Join(t.TempDir(), "keys")}
	check(t, os.Mkdir(s.keys, 0o700))
	if broker != nil {
		s.connect(broker)
	}
	return s
}

func (s *site) connect(broker *servers.Broker) { s.broker, s.client = broker, broker.Client() }

func (s *site) processorFlags(more []string) []string {
	return append([]string{"--keys", s.keys, "--flush-interval=100ms", "--silent-after=0", "--attest-within=0"}, more...)
}

func (s *site) runArguments(flags ...string) []string {
	return slices.Concat([]string{"run", "--brokers", s.broker.Brokers}, s.database, s.processorFlags(flags))
}

func (s *site) run(t testing.TB, flags ...string) {
	t.Helper()
	s.processor = startDaemon(t, servers.Binary(t, "imaflow"), s.runArguments(flags...)...)
	s.processor.awaitLog(t, "partitions assigned")
}

// startSite is `imaflow dev`, or `imaflow run` on Apache Kafka.
func startSite(t testing.TB, flags ...string) *site {
	t.Helper()
	// This also skips the test where no ClickHouse can be had.
	database := servers.StartClickHouse(t, servers.ClickHouseOptions{})
	if servers.UsingApache() {
		s := newSite(t, servers.StartKafka(t, servers.KafkaOptions{}), "--clickhouse", database.DSN)
		s.run(t, flags...)
		return s
	}
	database.Stop()
	s, data := newSite(t, nil), t.TempDir()
	s.processor = startDaemon(t, servers.Binary(t, "imaflow"), append([]string{"dev", "--data", data}, s.processorFlags(flags)...)...)
	var endpoints map[string]string
	s.processor.await(t, "endpoints.json appears", func() bool {
		content, err := os.ReadFile(filepath.Join(data, "endpoints.json"))
		return err == nil && json.Unmarshal(content, &endpoints) == nil
	})
	s.database = []string{"--clickhouse", endpoints["clickhouse"]}
	s.connect(servers.At(t, endpoints["brokers"]))
	return s
}

func (s *site) enrol(t testing.TB, host string, pem []byte) {
	t.Helper()
	writeFile(t, filepath.Join(s.keys, host+".pem"), pem)
}

func (s *site) produce(t testing.TB, messages ...message) {
	t.Helper()
	check(t, s.client.ProduceSync(t.Context(), kafkaRecords(messages)...).FirstErr())
}

// ends returns the end of each partition that holds a message.
func (s *site) ends(t testing.TB, topic string) map[int32]int64 {
	t.Helper()
	describe := kmsg.NewPtrMetadataRequest()
	describe.Topics = []kmsg.MetadataRequestTopic{{Topic: &topic}}
	metadata, err := describe.RequestWith(t.Context(), s.client)
	check(t, err)
	wanted := kmsg.ListOffsetsRequestTopic{Topic: topic}
	for _, p := range metadata.Topics[0].Partitions {
		wanted.Partitions = append(wanted.Partitions, kmsg.ListOffsetsRequestTopicPartition{Partition: p.Partition, CurrentLeaderEpoch: -1, Timestamp: -1})
	}
	list := kmsg.NewPtrListOffsetsRequest()
	list.Topics = append(list.Topics, wanted)
	offsets, err := list.RequestWith(t.Context(), s.client)
	check(t, err)
	ends := map[int32]int64{}
	for _, p := range offsets.Topics[0].Partitions {
		check(t, kerr.ErrorForCode(p.ErrorCode))
		if p.Offset > 0 {
			ends[p.Partition] = p.Offset
		}
	}
	return ends
}

// settle waits until all that was produced is committed. By then its results must be stored and
// published, so tests read them once and can also assert that something is absent.
func (s *site) settle(t testing.TB) {
	t.Helper()
	ends := s.ends(t, logsTopic)
	s.processor.await(t, "every message is committed", func() bool {
		request := kmsg.NewPtrOffsetFetchRequest()
		request.Group = consumerGroup
		committed, err := request.RequestWith(t.Context(), s.client)
		check(t, err)
		for _, topic := range committed.Topics {
			for _, p := range topic.Partitions {
				if p.Offset >= ends[p.Partition] {
					delete(ends, p.Partition)
				}
			}
		}
		return len(ends) == 0
	})
}

// consume returns all that a topic holds, by key.
func (s *site) consume(t testing.TB, topic string) map[string][]*kgo.Record {
	t.Helper()
	ends, byKey := s.ends(t, topic), map[string][]*kgo.Record{}
	client := s.broker.Client(kgo.ConsumeTopics(topic))
	defer client.Close()
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	for len(ends) > 0 {
		fetches := client.PollFetches(ctx)
		check(t, fetches.Err())
		for _, record := range fetches.Records() {
			byKey[string(record.Key)] = append(byKey[string(record.Key)], record)
			if record.Offset+1 >= ends[record.Partition] {
				delete(ends, record.Partition)
			}
		}
	}
	return byKey
}

type anomaly struct {
	Version                            int
	ID, Class, Kind, Severity, Message string
	Host, Device, Time                 string
	BootID                             string `json:"boot_id"`
	Record                             int
	Attested                           bool
	Details                            map[string]string
}

type anomalies []anomaly

// alerts returns the anomaly topic by host.
func (s *site) alerts(t testing.TB) map[string]anomalies {
	t.Helper()
	byHost := map[string]anomalies{}
	for host, records := range s.consume(t, anomaliesTopic) {
		for _, record := range records {
			var a anomaly
			check(t, json.Unmarshal(record.Value, &a))
			byHost[host] = append(byHost[host], a)
		}
	}
	return byHost
}

func (all anomalies) ofKind(kind string) anomalies {
	return slices.DeleteFunc(slices.Clone(all), func(a anomaly) bool { return a.Kind != kind })
}

// alarms lists the kinds of the high and critical anomalies that are not about policy.
func (all anomalies) alarms() string {
	var kinds []string
	for _, a := range all {
		if a.Class != "policy" && (a.Severity == "high" || a.Severity == "critical") {
			kinds = append(kinds, a.Kind)
		}
	}
	return strings.Join(kinds, " ")
}

func (s *site) query(t testing.TB, args ...string) string {
	t.Helper()
	return succeed(t, "imaflow", slices.Concat([]string{"query"}, s.database, args)...).stdout
}

func rows[Row any](t testing.TB, s *site, sqlAndParams ...string) (all []Row) {
	t.Helper()
	for line := range strings.Lines(s.query(t, append([]string{"--json"}, sqlAndParams...)...)) {
		var row Row
		if err := json.Unmarshal([]byte(line), &row); err != nil {
			t.Fatalf("%v in %s", err, line)
		}
		all = append(all, row)
	}
	return all
}

// texts returns an expression over a view's rows, sorted, by host. from may end in a WHERE clause.
func (s *site) texts(t testing.TB, expression, from string) map[string][]string {
	t.Helper()
	byHost := map[string][]string{}
	sql := fmt.Sprintf("SELECT host, toString(%s) AS text FROM %s ORDER BY text", expression, from)
	for _, row := range rows[struct{ Host, Text string }](t, s, sql) {
		byHost[row.Host] = append(byHost[row.Host], row.Text)
	}
	return byHost
}

type hostRow struct {
	Host, Status    string
	Records         int
	AttestedRecords int `json:"attested_records"`
	Fresh           bool
}

type hostRows map[string]hostRow

func (s *site) hosts(t testing.TB) hostRows {
	t.Helper()
	byID := hostRows{}
	for _, row := range rows[hostRow](t, s, "SELECT host, status, records, attested_records, fresh FROM hosts") {
		byID[row.Host] = row
	}
	return byID
}

func (all hostRows) wantAttested(t testing.TB, host string, records int) {
	t.Helper()
	if got := all[host]; got.Status != "attested" || got.Records != records || got.AttestedRecords != records {
		t.Errorf("%q is %+v, want %d records attested", host, got, records)
	}
}
