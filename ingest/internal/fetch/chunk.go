package fetch

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kmsg"
)

// Where the fields of a record batch lie.
const (
	lengthAt          = 8
	lengthEnd         = 12
	magicAt           = 16
	checksumAt        = 17
	attributesAt      = 21
	lastOffsetDeltaAt = 23
	firstTimeAt       = 27
	maxTimeAt         = 35
	producerAt        = 43
	countAt           = 57
	recordsAt         = 61
)

const (
	codecMask         = 7
	logAppendTimeFlag = 1 << 3
	transactionalFlag = 1 << 4
	controlFlag       = 1 << 5

	batchMagic      = 2
	maxBatchRecords = 1 << 18
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Chunk is the answer to one fetch. Its zero value is ready for use.
type Chunk struct {
	// Next is the offset to fetch after this chunk, and End the partition's high watermark.
	Next, End int64
	// Offset is the first that Read has not passed, and Time that of the record before it.
	Offset, Time int64
	// Epoch is that of the record before Offset, and NextEpoch that of the record before Next.
	Epoch, NextEpoch Epoch
	// Throttle is how long the broker wants the client to wait, because it is over its quota.
	Throttle time.Duration

	buffer, unread []byte
	// aborted lists the aborted transactions not yet reached, and aborting the producers inside one.
	aborted  []kmsg.FetchResponseTopicPartitionAbortedTransaction
	aborting map[int64]bool
}

// Len returns how many bytes are unread.
func (c *Chunk) Len() int { return len(c.unread) }

func (c *Chunk) reset(r Request, answer *kmsg.FetchResponseTopicPartition) error {
	c.Offset, c.Next, c.End = r.Offset, r.Offset, answer.HighWatermark
	c.Epoch, c.NextEpoch = r.Epoch, r.Epoch
	c.aborted = answer.AbortedTransactions
	slices.SortFunc(c.aborted, func(a, b kmsg.FetchResponseTopicPartitionAbortedTransaction) int {
		return cmp.Compare(a.FirstOffset, b.FirstOffset)
	})
	// A broker cuts its answer at any byte.
	rest := answer.RecordBatches
	for len(rest) >= lengthEnd {
		size := batchSize(rest)
		if size > int64(len(rest)) {
			break
		}
		if size <= magicAt || rest[magicAt] == batchMagic && size < recordsAt {
			return fmt.Errorf("the broker sent a record batch of only %d bytes after offset %d", size, c.Next)
		}
		c.Next, c.NextEpoch = max(c.Next, lastOffset(rest)+1), epochOf(rest)
		rest = rest[size:]
	}
	c.unread = answer.RecordBatches[:len(answer.RecordBatches)-len(rest)]
	return nil
}

func batchSize(batch []byte) int64 {
	return lengthEnd + int64(binary.BigEndian.Uint32(batch[lengthAt:]))
}

func int64At(batch []byte, at int) int64 { return int64(binary.BigEndian.Uint64(batch[at:])) }

func lastOffset(batch []byte) int64 {
	if batch[magicAt] != batchMagic {
		return int64At(batch, 0)
	}
	return int64At(batch, 0) + int64(binary.BigEndian.Uint32(batch[lastOffsetDeltaAt:]))
}

// Read appends the committed records of the next batch to dst. They borrow from the chunk and from
// the inflater. A batch that cannot be read becomes one record, with Err set and the batch as its value.
func (c *Chunk) Read(dst []Record, inflater *Inflater) []Record {
	if len(c.unread) == 0 {
		return dst
	}
	size := batchSize(c.unread)
	batch := c.unread[:size]
	c.unread = c.unread[size:]

	records, err := c.readBatch(dst, batch, inflater)
	last := lastOffset(batch)
	if err != nil && last >= c.Offset {
		records = append(dst, Record{Offset: last, Time: c.Time, Value: batch, Err: fmt.Errorf("the Kafka record batch %w", err)})
	}
	c.Offset, c.Epoch = max(c.Offset, last+1), epochOf(batch)
	return records
}

func (c *Chunk) readBatch(dst []Record, batch []byte, inflater *Inflater) ([]Record, error) {
	if batch[magicAt] != batchMagic {
		return dst, fmt.Errorf("has format %d; only format %d has headers", batch[magicAt], batchMagic)
	}
	if crc32.Checksum(batch[attributesAt:], castagnoli) != binary.BigEndian.Uint32(batch[checksumAt:]) {
		return dst, errors.New("does not match its checksum")
	}
	c.Time = int64At(batch, maxTimeAt)
	attributes := binary.BigEndian.Uint16(batch[attributesAt:])
	count := binary.BigEndian.Uint32(batch[countAt:])
	if c.skips(batch, attributes) || count == 0 {
		return dst, nil
	}
	if count > maxBatchRecords {
		return dst, fmt.Errorf("has %d records; the limit is %d", count, maxBatchRecords)
	}
	data, err := inflater.inflate(attributes&codecMask, batch[recordsAt:])
	if err != nil {
		return dst, fmt.Errorf("cannot be decompressed: %w", err)
	}
	records, in := dst, cursor{rest: data}
	for i := range count {
		record, ok := parseRecord(in.bytes())
		if !ok {
			return dst, fmt.Errorf("is malformed at its record %d", i+1)
		}
		record.Offset += int64At(batch, 0)
		record.Time += int64At(batch, firstTimeAt)
		if attributes&logAppendTimeFlag != 0 {
			record.Time = c.Time
		}
		// A fetch starts at the batch that holds the offset asked for.
		if record.Offset >= c.Offset {
			records = append(records, record)
		}
	}
	return records, nil
}

// skips reports whether a batch is a transaction's marker or part of an aborted one.
func (c *Chunk) skips(batch []byte, attributes uint16) bool {
	for len(c.aborted) > 0 && c.aborted[0].FirstOffset <= lastOffset(batch) {
		if c.aborting == nil {
			c.aborting = make(map[int64]bool)
		}
		c.aborting[c.aborted[0].ProducerID] = true
		c.aborted = c.aborted[1:]
	}
	producer := int64At(batch, producerAt)
	if attributes&controlFlag != 0 {
		delete(c.aborting, producer)
		return true
	}
	return attributes&transactionalFlag != 0 && c.aborting[producer]
}
