//go:build linux

package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/segmentio/kafka-go"

	"github.com/imaflow/imaflow/bench"
	"github.com/imaflow/imaflow/deploy/embedded"
	"github.com/imaflow/imaflow/ingest"
	"github.com/imaflow/imaflow/sink"
)

const (
	// These two are the processor's defaults.
	group      = "imaflow"
	partitions = 12

	patience = 15 * time.Minute
)

type broker interface {
	Brokers() string
	Close() error
}

// servers are a new broker, with an empty ima.logs, and a new ClickHouse.
type servers struct {
	ctx           context.Context
	broker        broker
	brokers       string
	client        *kafka.Client
	transport     *kafka.Transport
	producer      *ingest.Producer
	clickhouse    *embedded.ClickHouse
	clickhousePID int
}

func (s *session) startServers() (*servers, error) {
	dir, err := s.tempDir()
	if err != nil {
		return nil, err
	}
	b, err := s.startBroker()
	if err != nil {
		return nil, err
	}
	clickhouse, err := embedded.StartClickHouse(s.ctx, embedded.ClickHouseConfig{Dir: dir, Progress: os.Stderr})
	if err != nil {
		return nil, errors.Join(err, b.Close())
	}
	cluster := ingest.Cluster{Brokers: []string{b.Brokers()}}
	v := &servers{
		ctx: s.ctx, broker: b, brokers: b.Brokers(), clickhouse: clickhouse,
		transport: cluster.Transport(), producer: ingest.NewProducer(cluster),
	}
	v.client = &kafka.Client{Addr: kafka.TCP(v.brokers), Transport: v.transport}
	v.clickhousePID, err = childIn(dir)
	if err := errors.Join(err, v.createTopic()); err != nil {
		v.close()
		return nil, err
	}
	return v, nil
}

func (s *session) startBroker() (broker, error) {
	if s.Kafka == "apache" {
		return s.startApache()
	}
	return embedded.StartKafka(embedded.KafkaConfig{})
}

func (v *servers) close() {
	v.producer.Close()
	v.transport.CloseIdleConnections()
	_, _ = v.clickhouse.Close(), v.broker.Close()
}

// createTopic returns once every partition has a leader that answers.
func (v *servers) createTopic() error {
	created, err := v.client.CreateTopics(v.ctx, &kafka.CreateTopicsRequest{Topics: []kafka.TopicConfig{{
		Topic: ingest.TopicLogs, NumPartitions: partitions, ReplicationFactor: 1,
		ConfigEntries: []kafka.ConfigEntry{{ConfigName: "message.timestamp.type", ConfigValue: "LogAppendTime"}},
	}}})
	if err != nil {
		return err
	}
	if err := created.Errors[ingest.TopicLogs]; err != nil {
		return err
	}
	return poll(v.ctx, nil, func() error {
		_, err := v.ends(ingest.TopicLogs)
		return err
	})
}

// ends returns the next offset of each of a topic's partitions.
func (v *servers) ends(topic string) (map[int]int64, error) {
	described, err := v.client.Metadata(v.ctx, &kafka.MetadataRequest{Topics: []string{topic}})
	if err != nil {
		return nil, err
	}
	if len(described.Topics) != 1 || len(described.Topics[0].Partitions) == 0 {
		return nil, fmt.Errorf("there is no topic %s", topic)
	}
	var requests []kafka.OffsetRequest
	for _, partition := range described.Topics[0].Partitions {
		requests = append(requests, kafka.LastOffsetOf(partition.ID))
	}
	listed, err := v.client.ListOffsets(v.ctx, &kafka.ListOffsetsRequest{Topics: map[string][]kafka.OffsetRequest{topic: requests}})
	if err != nil {
		return nil, err
	}
	ends := map[int]int64{}
	for _, partition := range listed.Topics[topic] {
		ends[partition.Partition], err = partition.LastOffset, cmp.Or(err, partition.Error)
	}
	return ends, err
}

func (v *servers) groupIsStable() error {
	described, err := v.client.DescribeGroups(v.ctx, &kafka.DescribeGroupsRequest{GroupIDs: []string{group}})
	if err == nil && (len(described.Groups) != 1 || described.Groups[0].GroupState != "Stable") {
		err = errors.New("the consumer group has no member at work")
	}
	return err
}

func (v *servers) send(messages []bench.Message) error {
	batch := make([]ingest.Message, len(messages))
	for i, m := range messages {
		batch[i] = ingest.Message{
			Host: m.Host, BootID: m.BootID, FirstRecord: m.FirstRecord, Records: m.Records,
			Quote: m.Quote, Signature: m.Signature, Nonce: m.Nonce, Beacon: m.Beacon,
		}
	}
	return v.producer.Send(v.ctx, batch...)
}

// awaitCommits asks Kafka rather than ClickHouse, which costs the machine less. A processor
// commits only what it has stored.
func (v *servers) awaitCommits(processor *process, messages int) error {
	all := make([]int, partitions)
	for i := range all {
		all[i] = i
	}
	return poll(v.ctx, processor.done, func() error {
		offsets, err := v.client.OffsetFetch(v.ctx, &kafka.OffsetFetchRequest{GroupID: group, Topics: map[string][]int{ingest.TopicLogs: all}})
		if err != nil {
			return err
		}
		var committed int64
		for _, partition := range offsets.Topics[ingest.TopicLogs] {
			committed += max(partition.CommittedOffset, 0)
		}
		if committed < int64(messages) {
			return fmt.Errorf("%d of %d messages are committed", committed, messages)
		}
		return nil
	})
}

// poll tries until it succeeds or there is no more point, and returns the last error.
func poll(ctx context.Context, pointless <-chan struct{}, try func() error) error {
	deadline := time.Now().Add(patience)
	for {
		err := try()
		if err == nil || ctx.Err() != nil || time.Now().After(deadline) {
			return err
		}
		select {
		case <-pointless:
			return err
		case <-time.After(25 * time.Millisecond):
		}
	}
}

// expect checks the one number that a query gives.
func (v *servers) expect(sql string, want int) error {
	got, err := v.number(sql)
	if err == nil && got != want {
		err = fmt.Errorf("%s gives %d, not %d", sql, got, want)
	}
	return err
}

func (v *servers) number(sql string) (int, error) {
	rows, err := sink.Query(v.ctx, sink.Config{DSN: v.clickhouse.DSN()}, sql, nil)
	if err != nil {
		return 0, err
	}
	got := "no row"
	for rows.Next() {
		got = strings.Trim(string(rows.Values()[0]), `"`)
	}
	if err := errors.Join(rows.Err(), rows.Close()); err != nil {
		return 0, err
	}
	return strconv.Atoi(got)
}
