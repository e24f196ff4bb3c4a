package ingest_test

import (
	"bytes"
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/klauspost/compress/zstd"
	"github.com/segmentio/kafka-go"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/imaflow/imaflow/ingest"
	"github.com/imaflow/imaflow/testdata/fixture"
	"github.com/imaflow/imaflow/testdata/fixture/servers"
)

const testPartitions = 7

func startProducer(t *testing.T) (*servers.Broker, *ingest.Producer) {
	broker := servers.StartKafka(t, servers.KafkaOptions{})
	broker.CreateTopic(ingest.TopicLogs, testPartitions)
	producer := ingest.NewProducer(ingest.Cluster{Brokers: []string{broker.Brokers}})
	t.Cleanup(producer.Close)
	return broker, producer
}

// received reads n messages with another Kafka client, whose default partitioner is the Java client's.
func received(t *testing.T, broker *servers.Broker, n int) (messages []ingest.Message) {
	t.Helper()
	client := broker.Client(kgo.ConsumeTopics(ingest.TopicLogs))
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	for len(messages) < n && ctx.Err() == nil {
		for _, record := range client.PollFetches(ctx).Records() {
			if want := kgo.StickyKeyPartitioner(nil).ForTopic(record.Topic).Partition(record, testPartitions); int(record.Partition) != want {
				t.Errorf("%s is in partition %d, want %d", record.Key, record.Partition, want)
			}
			var headers []kafka.Header
			for _, h := range record.Headers {
				headers = append(headers, kafka.Header{Key: h.Key, Value: h.Value})
			}
			var m ingest.Message
			err := m.Unmarshal(record.Key, record.Value, headers)
			if err == nil {
				m.Records, err = zstd.DecodeTo(nil, m.Records)
			}
			if err != nil {
				t.Fatal(err)
			}
			messages = append(messages, m)
		}
	}
	if len(messages) != n {
		t.Fatalf("received %d messages, want %d", len(messages), n)
	}
	return messages
}

func noise(size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	return data
}

func TestSendKeepsEachHostInOrderInItsPartition(t *testing.T) {
	broker, producer := startProducer(t)
	var sent []ingest.Message
	records := noise(200_000)
	for i := range 60 {
		sent = append(sent, ingest.Message{Host: fmt.Sprint("host-", i%10), BootID: "b", FirstRecord: uint64(1 + i/10), Records: records})
	}
	if err := producer.Send(t.Context(), sent...); err != nil {
		t.Fatal(err)
	}
	last := map[string]uint64{}
	for _, m := range received(t, broker, len(sent)) {
		if last[m.Host]++; m.FirstRecord != last[m.Host] || !bytes.Equal(m.Records, records) {
			t.Errorf("%s: message %d came as number %d, or changed", m.Host, m.FirstRecord, last[m.Host])
		}
	}
}

func TestSendRefusals(t *testing.T) {
	producer := ingest.NewProducer(ingest.Cluster{Brokers: []string{servers.Kafka(t)}})
	defer producer.Close()
	for reason, m := range map[string]ingest.Message{
		"imaflow run creates the topics": {Host: "h", BootID: "b", FirstRecord: 1},
		"boot-id header is missing":      {Host: "h", FirstRecord: 1},
		"the limit is 1000000":           {Host: "h", BootID: "b", FirstRecord: 1, Records: noise(1_000_000)},
	} {
		if err := producer.Send(t.Context(), m); err == nil || !strings.Contains(err.Error(), reason) {
			t.Errorf("got %v, want %q", err, reason)
		}
	}
}

func TestUploadCutsAtTheQuote(t *testing.T) {
	capture := fixture.Named("lifecycle-6.12")
	for _, c := range []struct {
		batch    int
		quoted   uint64
		firsts   []uint64
		hasQuote int
	}{
		{0, 0, []uint64{1}, 0},
		{60, 0, []uint64{1, 61, 121}, 2},
		{60, 151, []uint64{1, 61, 121}, 2},
		{60, 60, []uint64{1, 61, 121}, 0},
		{60, 70, []uint64{1, 61, 71, 131}, 1},
	} {
		for _, form := range []string{"binary_runtime_measurements", "ascii_runtime_measurements"} {
			broker, producer := startProducer(t)
			log := capture.Read(t, form)
			sent, err := producer.Upload(t.Context(), bytes.NewReader(log), ingest.Upload{
				Message:       ingest.Message{Host: "h", BootID: "b", Banks: []byte("sha1"), Quote: []byte("q"), Signature: []byte("s")},
				QuotedRecords: c.quoted, BatchRecords: c.batch,
			})
			if err != nil || sent != (ingest.Uploaded{Records: 151, Messages: uint64(len(c.firsts))}) {
				t.Fatalf("%+v: sent %+v, %v", c, sent, err)
			}
			var joined []byte
			var firsts []uint64
			for i, m := range received(t, broker, len(c.firsts)) {
				joined, firsts = append(joined, m.Records...), append(firsts, m.FirstRecord)
				if (m.Quote != nil) != (i == c.hasQuote) || (m.Banks != nil) != (i == 0) {
					t.Errorf("%+v: message %d has quote %q and banks %q", c, i, m.Quote, m.Banks)
				}
			}
			if !bytes.Equal(joined, log) || !slices.Equal(firsts, c.firsts) {
				t.Errorf("%+v: %d of %d bytes, from records %v", c, len(joined), len(log), firsts)
			}
		}
	}
}
