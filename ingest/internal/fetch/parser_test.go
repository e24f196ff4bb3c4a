package fetch

import (
	"testing"

	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"
)

// BenchmarkParser reads the same 1,000 messages, shaped like an agent's quotes, with this package
// and with franz-go's exported parser.
func BenchmarkParser(b *testing.B) {
	record := kmsg.Record{Key: []byte("host-000001"), Value: make([]byte, 400)}
	for _, name := range []string{"boot-id", "first-record", "quote", "quote-signature", "beacon", "pcr-values"} {
		record.Headers = append(record.Headers, kmsg.Header{Key: name, Value: make([]byte, 80)})
	}
	var answer kmsg.FetchResponseTopicPartition
	for offset := range int64(1000) {
		answer.RecordBatches = append(answer.RecordBatches, encodeBatch(offset, logAppendTimeFlag, 1, encodeRecord(record))...)
	}
	b.Run("own", func(b *testing.B) {
		b.ReportAllocs()
		var (
			chunk    Chunk
			headers  HeaderReader
			inflater Inflater
			records  []Record
		)
		for b.Loop() {
			check(b, chunk.reset(Request{}, &answer))
			for records = records[:0]; chunk.Len() > 0; headers.Read(&records[len(records)-1]) {
				records = chunk.Read(records, &inflater)
			}
		}
	})
	b.Run("franz-go", func(b *testing.B) {
		b.ReportAllocs()
		decompressor := kgo.DefaultDecompressor()
		for b.Loop() {
			got, _ := kgo.ProcessFetchPartition(kgo.ProcessFetchPartitionOpts{IsolationLevel: kgo.ReadCommitted()}, &answer, decompressor, nil)
			check(b, got.Err)
		}
	})
}
