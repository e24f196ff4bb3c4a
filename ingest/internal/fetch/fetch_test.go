package fetch

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/klauspost/compress/snappy"
	"github.com/segmentio/kafka-go"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/imaflow/imaflow/testdata/fixture/servers"
)

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newTopic(t *testing.T, settings ...string) (*servers.Broker, Client) {
	broker := servers.StartKafka(t, servers.KafkaOptions{})
	broker.CreateTopic("test", 1, settings...)
	transport := new(kafka.Transport)
	t.Cleanup(transport.CloseIdleConnections)
	return broker, Client{Topic: "test", Kafka: &kafka.Client{Addr: kafka.TCP(broker.Brokers), Transport: transport, Timeout: time.Minute}}
}

func readChunk(chunk *Chunk) (records []Record) {
	for inflater := new(Inflater); chunk.Len() > 0; {
		records = chunk.Read(records, inflater)
	}
	return records
}

// readTo fetches in small pieces, so that answers are cut and transactions span them.
func readTo(t *testing.T, c Client, offset, end int64) (records []Record) {
	for deadline := time.Now().Add(time.Minute); offset < end; {
		var chunk Chunk
		check(t, c.Fetch(t.Context(), Request{Offset: offset, MaxBytes: 200, MaxWait: 100 * time.Millisecond}, &chunk))
		records, offset = append(records, readChunk(&chunk)...), chunk.Next
		if time.Now().After(deadline) {
			t.Fatalf("stuck at offset %d of %d", offset, end)
		}
	}
	return records
}

func TestEveryCodecFromTheMiddleOfABatch(t *testing.T) {
	broker, client := newTopic(t)
	var sent []*kgo.Record
	for _, codec := range []kgo.CompressionCodec{
		kgo.NoCompression(), kgo.GzipCompression(), kgo.SnappyCompression(), kgo.Lz4Compression(), kgo.ZstdCompression(),
	} {
		var batch []*kgo.Record
		for i := range 5 {
			batch = append(batch, &kgo.Record{
				Topic: "test", Key: fmt.Append(nil, "key", len(sent)+i), Value: bytes.Repeat([]byte{byte(i)}, 300*i),
				Timestamp: time.Now().Add(-time.Duration(i) * time.Hour), Headers: []kgo.RecordHeader{{Key: "a", Value: []byte{byte(i)}}, {Key: "b"}},
			})
		}
		producer := broker.Client(kgo.ProducerBatchCompression(codec), kgo.ProducerLinger(50*time.Millisecond))
		check(t, producer.ProduceSync(t.Context(), batch...).FirstErr())
		sent = append(sent, batch...)
	}
	records := readTo(t, client, 2, int64(len(sent)))
	if len(records) != len(sent)-2 {
		t.Fatalf("read %d records, want %d", len(records), len(sent)-2)
	}
	var reader HeaderReader
	for i, want := range sent[2:] {
		r := &records[i]
		if fmt.Sprint(r.Offset, r.Time, string(r.Key), string(r.Value), reader.Read(r), r.Err) !=
			fmt.Sprint(want.Offset, want.Timestamp.UnixMilli(), string(want.Key), string(want.Value), want.Headers, nil) {
			t.Errorf("got %+v, want %+v", r, want)
		}
	}
	err := client.Fetch(t.Context(), Request{Offset: 1000, MaxBytes: 200}, new(Chunk))
	if !errors.Is(err, kafka.OffsetOutOfRange) {
		t.Errorf("past the end: %v", err)
	}
}

func TestOnlyCommittedRecordsAreRead(t *testing.T) {
	broker, client := newTopic(t)
	plain, first, second := broker.Client(), broker.Client(kgo.TransactionalID("first")), broker.Client(kgo.TransactionalID("second"))
	produce := func(c *kgo.Client, value string) {
		check(t, c.ProduceSync(t.Context(), &kgo.Record{Topic: "test", Value: []byte(value)}).FirstErr())
	}
	check(t, errors.Join(first.BeginTransaction(), second.BeginTransaction()))
	produce(first, "aborted")
	produce(second, "a")
	produce(plain, "b")
	produce(first, "aborted")
	check(t, errors.Join(first.EndTransaction(t.Context(), kgo.TryAbort), second.EndTransaction(t.Context(), kgo.TryCommit)))
	check(t, first.BeginTransaction())
	produce(first, "c")
	check(t, first.EndTransaction(t.Context(), kgo.TryCommit))

	const offsets = 5 + 3 // Each transaction adds a marker.
	var values []string
	for _, r := range readTo(t, client, 0, offsets) {
		values = append(values, string(r.Value))
	}
	if !slices.Equal(values, []string{"a", "b", "c"}) {
		t.Errorf("read %q", values)
	}
	if ends, err := client.Ends(t.Context()); err != nil || ends[0] != offsets {
		t.Errorf("ends = %v, %v", ends, err)
	}
}

func TestEndsCountsAPartitionAsSoonAsItIsAdded(t *testing.T) {
	broker, client := newTopic(t)
	client.Kafka.Transport.(*kafka.Transport).MetadataTTL = 1000 * time.Hour
	_, err := client.Ends(t.Context())
	check(t, err)
	broker.AddPartitions("test", 2)
	if ends, err := client.Ends(t.Context()); err != nil || len(ends) != 2 || ends[0] != 0 {
		t.Errorf("ends = %v, %v", ends, err)
	}
}

func TestAProducerCannotChooseTheBrokersTime(t *testing.T) {
	broker, client := newTopic(t, "message.timestamp.type", "LogAppendTime")
	before := time.Now()
	check(t, broker.Client().ProduceSync(t.Context(), &kgo.Record{Topic: "test", Timestamp: before.Add(-48 * time.Hour)}).FirstErr())
	if got := readTo(t, client, 0, 1)[0].Time; got < before.UnixMilli() {
		t.Errorf("the record is from %v", time.UnixMilli(got))
	}
}

func encodeRecord(r kmsg.Record) []byte {
	r.Length = int32(len(r.AppendTo(nil)) - 1)
	return r.AppendTo(nil)
}

func encodeBatch(offset int64, attributes int16, count int32, records []byte) []byte {
	b := kmsg.RecordBatch{
		FirstOffset: offset, Length: int32(recordsAt - lengthEnd + len(records)), Magic: 2, Attributes: attributes,
		LastOffsetDelta: max(count-1, 0), FirstTimestamp: 1000, MaxTimestamp: 2000, NumRecords: count, Records: records,
	}
	b.CRC = int32(crc32.Checksum(b.AppendTo(nil)[attributesAt:], castagnoli))
	return b.AppendTo(nil)
}

func chunkOf(batches ...[]byte) (*Chunk, error) {
	chunk := new(Chunk)
	return chunk, chunk.reset(Request{}, &kmsg.FetchResponseTopicPartition{RecordBatches: slices.Concat(batches...)})
}

func TestABadBatchCostsOnlyItself(t *testing.T) {
	good := encodeRecord(kmsg.Record{Key: []byte("host"), Value: []byte("value")})
	damaged := encodeBatch(0, 0, 1, good)
	damaged[len(damaged)-2]++
	for want, bad := range map[string][]byte{
		"checksum":       damaged,
		"size limit":     encodeBatch(0, snappyCodec, 1, snappy.Encode(nil, make([]byte, largeLimit+1))),
		"codec 7":        encodeBatch(0, 7, 1, good),
		"not compressed": encodeBatch(0, zstdCodec, 1, good),
		"its record 1":   encodeBatch(0, 0, 1, good[:len(good)-1]),
		"2000 headers":   encodeBatch(0, 0, 1, encodeRecord(kmsg.Record{Headers: make([]kmsg.Header, 2000)})),
	} {
		block := snappy.Encode(nil, good)
		java := slices.Concat([]byte(javaSnappyMagic), make([]byte, 8), binary.BigEndian.AppendUint32(nil, uint32(len(block))), block)
		// Compaction leaves empty batches, and the broker cuts the last one short.
		chunk, err := chunkOf(bad, encodeBatch(1, 0, 0, nil), encodeBatch(2, 0, 0, nil),
			encodeBatch(3, snappyCodec|logAppendTimeFlag, 1, java), encodeBatch(4, 0, 1, good)[:40])
		check(t, err)
		records := readChunk(chunk)
		if len(records) != 2 || records[0].Err == nil || !strings.Contains(records[0].Err.Error(), want) {
			t.Fatalf("%s: got %.200v", want, records)
		}
		if last := records[1]; string(last.Value) != "value" || last.Offset != 3 || last.Time != 2000 || chunk.Next != 4 || chunk.Offset != 4 {
			t.Errorf("%s: got %+v, then offset %d", want, last, chunk.Next)
		}
	}
}

func TestReadingDoesNotAllocate(t *testing.T) {
	batch := encodeBatch(0, 0, 1, encodeRecord(kmsg.Record{Key: []byte("host"), Headers: []kmsg.Header{{Key: "boot-id", Value: []byte("1")}}}))
	var (
		reader   HeaderReader
		inflater Inflater
		records  []Record
	)
	if n := testing.AllocsPerRun(100, func() {
		chunk := Chunk{unread: batch}
		records = chunk.Read(records[:0], &inflater)
		reader.Read(&records[0])
	}); n > 0 {
		t.Errorf("%v allocations", n)
	}
}

func FuzzChunk(f *testing.F) {
	record := encodeRecord(kmsg.Record{Key: []byte("host"), Value: []byte("value"), Headers: []kmsg.Header{{Key: "a"}}})
	f.Add(int16(0), int32(1), record)
	f.Add(int16(snappyCodec), int32(1), snappy.Encode(nil, record))
	f.Add(int16(0), int32(0), encodeBatch(0, 0, 1, record))
	f.Fuzz(func(t *testing.T, attributes int16, count int32, data []byte) {
		for _, batches := range [][]byte{data, encodeBatch(0, attributes, count, data)} {
			chunk, err := chunkOf(batches)
			if err != nil {
				continue
			}
			var reader HeaderReader
			for _, r := range readChunk(chunk) {
				if n := len(reader.Read(&r)); n > maxHeaders {
					t.Errorf("%d headers", n)
				}
			}
			if chunk.Offset != chunk.Next {
				t.Errorf("read to %d, but the next fetch is from %d", chunk.Offset, chunk.Next)
			}
		}
	})
}
