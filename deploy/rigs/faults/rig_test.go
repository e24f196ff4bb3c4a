//go:build unix

package faults_test

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/segmentio/kafka-go"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/imaflow/imaflow/ingest"
	"github.com/imaflow/imaflow/sink"
	"github.com/imaflow/imaflow/testdata/fixture/servers"
)

const (
	group    = "faults"
	patience = 2 * time.Minute
)

// rig is a broker and a database, each behind a proxy, and the processors between them.
type rig struct {
	t    *testing.T
	keys string
	// policyFile is made when the first processor starts.
	policyFile string
	// brokers, if set, is what processors are given in place of kafka's address.
	brokers    string
	kafka      *servers.Broker
	clickhouse *servers.Database
	client     *kgo.Client
	// ends holds the offset after the last message sent to each partition.
	ends    []int64
	running []*process
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newRig(t *testing.T, keys string) *rig {
	r := &rig{
		t: t, keys: keys, ends: make([]int64, 3),
		kafka:      servers.StartKafka(t, servers.KafkaOptions{Proxy: true}),
		clickhouse: servers.StartClickHouse(t, servers.ClickHouseOptions{Proxy: true}),
	}
	// The producer sets the time, so that two runs can be compared.
	r.kafka.CreateTopic(ingest.TopicLogs, len(r.ends), "message.timestamp.type", "CreateTime")
	r.reconnect()
	return r
}

// reconnect replaces the test's own client, so that it never sends over a connection that was cut.
func (r *rig) reconnect() {
	if r.client != nil {
		r.client.Close()
	}
	r.client = r.kafka.Client(kgo.RecordPartitioner(kgo.ManualPartitioner()), kgo.DisableIdempotentWrite(), kgo.ProducerLinger(0))
}

func (r *rig) context() context.Context {
	ctx, cancel := context.WithTimeout(r.t.Context(), patience)
	r.t.Cleanup(cancel)
	return ctx
}

func (r *rig) await(what string, done func() bool) {
	r.t.Helper()
	for start := time.Now(); !done(); time.Sleep(20 * time.Millisecond) {
		for _, p := range r.running {
			if !p.alive() {
				r.t.Fatalf("a processor exited while waiting for %s", what)
			}
		}
		if time.Since(start) > patience {
			r.t.Fatalf("gave up waiting for %s", what)
		}
	}
}

// send partitions as the Java client does.
func (r *rig) send(messages []sent) {
	r.t.Helper()
	partitions := make([]int, len(r.ends))
	for i := range partitions {
		partitions[i] = i
	}
	var records []*kgo.Record
	for _, m := range messages {
		record := &kgo.Record{Topic: ingest.TopicLogs, Key: []byte(m.Host), Value: m.Records, Timestamp: m.time}
		record.Partition = int32(kafka.Murmur2Balancer{}.Balance(kafka.Message{Key: record.Key}, partitions...))
		if m.stray {
			record.Partition = (record.Partition + 1) % int32(len(partitions))
		}
		for _, h := range m.message().Headers() {
			record.Headers = append(record.Headers, kgo.RecordHeader{Key: h.Key, Value: h.Value})
		}
		records = append(records, record)
	}
	check(r.t, r.client.ProduceSync(r.context(), records...).FirstErr())
	for _, record := range records {
		r.ends[record.Partition] = max(r.ends[record.Partition], record.Offset+1)
	}
}

// committed returns the group's offsets, or nil if the broker cannot say yet.
func (r *rig) committed() []int64 {
	topic := kmsg.OffsetFetchRequestTopic{Topic: ingest.TopicLogs}
	for i := range r.ends {
		topic.Partitions = append(topic.Partitions, int32(i))
	}
	request := kmsg.NewPtrOffsetFetchRequest()
	request.Group, request.Topics = group, []kmsg.OffsetFetchRequestTopic{topic}
	response, err := request.RequestWith(r.t.Context(), r.client)
	if err != nil || response.ErrorCode != 0 || len(response.Topics) != 1 {
		return nil
	}
	offsets := make([]int64, len(r.ends))
	for _, partition := range response.Topics[0].Partitions {
		offsets[partition.Partition] = max(partition.Offset, 0)
	}
	return offsets
}

func (r *rig) catchUp() {
	r.t.Helper()
	r.await("the group to commit everything", func() bool { return slices.Equal(r.committed(), r.ends) })
}

// resetOffsets needs an empty group, which it waits for.
func (r *rig) resetOffsets() {
	r.t.Helper()
	topic := kmsg.OffsetCommitRequestTopic{Topic: ingest.TopicLogs, TopicID: r.topic(ingest.TopicLogs).TopicID}
	for i := range r.ends {
		topic.Partitions = append(topic.Partitions, kmsg.OffsetCommitRequestTopicPartition{Partition: int32(i), LeaderEpoch: -1})
	}
	r.await("the offsets to be reset", func() bool {
		request := kmsg.NewPtrOffsetCommitRequest()
		request.Group, request.Topics = group, []kmsg.OffsetCommitRequestTopic{topic}
		_, err := request.RequestWith(r.t.Context(), r.client)
		return err == nil && slices.Equal(r.committed(), make([]int64, len(r.ends)))
	})
}

func (r *rig) topic(name string) kmsg.MetadataResponseTopic {
	request := kmsg.NewPtrMetadataRequest()
	request.Topics = []kmsg.MetadataRequestTopic{{Topic: &name}}
	response, err := request.RequestWith(r.context(), r.client)
	check(r.t, err)
	check(r.t, kerr.ErrorForCode(response.Topics[0].ErrorCode))
	return response.Topics[0]
}

func (r *rig) stopAll() {
	r.t.Helper()
	for _, p := range r.running {
		p.stop()
	}
	r.running = nil
}

// readTopic returns all of a topic of one partition. It finds the end by adding a last message.
func (r *rig) readTopic(topic string) []*kgo.Record {
	r.t.Helper()
	last := &kgo.Record{Topic: topic, Key: []byte("end of the topic")}
	check(r.t, r.client.ProduceSync(r.context(), last).FirstErr())
	consumer := r.kafka.Client(kgo.ConsumeTopics(topic))
	defer consumer.Close()
	var records []*kgo.Record
	for len(records) == 0 || records[len(records)-1].Offset < last.Offset {
		fetches := consumer.PollFetches(r.context())
		check(r.t, fetches.Err())
		records = append(records, fetches.Records()...)
	}
	return slices.DeleteFunc(records, func(record *kgo.Record) bool { return record.Value == nil })
}

// query returns sorted rows, each as its values in JSON with spaces between.
func (r *rig) query(sql string) []string {
	r.t.Helper()
	rows, err := sink.Query(r.context(), sink.Config{DSN: r.clickhouse.DSN}, sql, nil)
	check(r.t, err)
	defer func() { _ = rows.Close() }()
	var lines []string
	for rows.Next() {
		lines = append(lines, strings.Trim(fmt.Sprintf("%s", rows.Values()), "[]"))
	}
	check(r.t, rows.Err())
	slices.Sort(lines)
	return lines
}

// results returns every view, less the columns that follow from offsets, and the sets of messages on the two topics that processors fill.
func (r *rig) results() map[string][]string {
	r.t.Helper()
	results := make(map[string][]string)
	for _, view := range r.query("SELECT name FROM system.tables WHERE database = currentDatabase() AND engine = 'View'") {
		results["view "+view] = r.query("SELECT " + cmp.Or(columnsToCompare[view], "* EXCEPT (kafka_partition, kafka_offset, stream)") + " FROM " + view)
	}
	var ids, rejected []string
	for _, record := range r.readTopic(ingest.TopicAnomalies) {
		var anomaly struct{ ID, Host, Kind string }
		check(r.t, json.Unmarshal(record.Value, &anomaly))
		ids = append(ids, fmt.Sprintf("%q %q %q", anomaly.Host, anomaly.Kind, anomaly.ID))
	}
	for _, record := range r.readTopic(ingest.TopicRejected) {
		rejected = append(rejected, fmt.Sprintf("%q %q", record.Key, record.Value))
	}
	slices.Sort(ids)
	slices.Sort(rejected)
	results[ingest.TopicAnomalies], results[ingest.TopicRejected] = slices.Compact(ids), slices.Compact(rejected)
	return results
}
