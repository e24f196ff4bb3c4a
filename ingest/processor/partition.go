package processor

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/segmentio/kafka-go"

	"github.com/imaflow/imaflow/ingest/internal/fetch"
	"github.com/imaflow/imaflow/ingest/internal/progress"
)

const (
	// Each partition has two chunks, one being read and one being fetched. Their sizes share queueBytes.
	chunksPerPartition = 2
	queueBytes         = 32 << 20
	minFetch, maxFetch = 64 << 10, 2 << 20

	fetchWait = 500 * time.Millisecond
	// fetchPause lets a partition that is caught up gather several messages for one fetch.
	fetchPause = 40 * time.Millisecond
	// outageAfter without an answer from Kafka, the hosts may not have reached it either.
	outageAfter = 10 * time.Second
)

// delivery is a chunk, with what its fetch showed of the partition.
type delivery struct {
	fetch.Chunk
	// current is set if the chunk ends the partition: it then holds all that was sent before that time.
	current time.Time
	// steadySince is when the partition last became readable.
	steadySince time.Time
}

// partition is a worker's view of one partition. The fetcher uses only the id and the channels.
type partition struct {
	id             int32
	filled, vacant chan *delivery
	// reading is the delivery being worked on, if any.
	reading *delivery

	// read is negative until the first fetch. Every message before it is applied or held.
	read, readTime       int64
	current, steadySince time.Time
	// marked is the last mark given to a flush.
	marked progress.Mark

	held      map[string]*hold
	heldBytes int
}

func newPartition(id int32) *partition {
	p := &partition{
		id: id, read: -1, held: make(map[string]*hold),
		filled: make(chan *delivery, chunksPerPartition), vacant: make(chan *delivery, chunksPerPartition),
	}
	for range chunksPerPartition {
		p.vacant <- new(delivery)
	}
	return p
}

// next returns the delivery to read from, or nil.
func (p *partition) next() *delivery {
	if p.reading == nil {
		select {
		case p.reading = <-p.filled:
		default:
		}
	}
	return p.reading
}

// advance records that everything read so far has been handled.
func (p *partition) advance() {
	d := p.reading
	if d == nil {
		return
	}
	p.read, p.steadySince = d.Offset, d.steadySince
	if d.Time != 0 {
		p.readTime = d.Time
	}
	if d.Len() == 0 {
		p.current, p.reading = d.current, nil
		p.vacant <- d
	}
}

func (p *partition) mark() progress.Mark {
	m := progress.Mark{Commit: p.read, Read: p.read, ReadTime: p.readTime}
	for host, h := range p.held {
		first := &h.records[0]
		if first.Offset >= p.read {
			continue // It is from a pass that was cut short.
		}
		// Where times are out of order, a read time before a held one could make two partitions wait for each other.
		m.Commit, m.ReadTime = min(m.Commit, first.Offset), max(m.ReadTime, first.Time)
		m.Held.Add(host, first.Time)
	}
	return m
}

// fetchPartition fills the partition's chunks from an offset, which is negative for the start.
func (s *session) fetchPartition(ctx context.Context, p *partition, offset int64, wake chan<- struct{}) {
	fetching := s.health.task("fetch")
	defer fetching.end()
	request := fetch.Request{
		Partition: p.id, Offset: offset,
		MaxBytes: int32(min(max(queueBytes/chunksPerPartition/len(s.assigned), minFetch), maxFetch)),
	}
	var answered, steadySince time.Time
	for {
		var d *delivery
		select {
		case <-ctx.Done():
			return
		case d = <-p.vacant:
		}
		var asked time.Time
		if fetching.retry(ctx, kafkaTimeout, func(ctx context.Context) error {
			asked = time.Now()
			err := s.fetchChunk(ctx, &request, &d.Chunk)
			if err != nil {
				answered = time.Time{}
				return fmt.Errorf("partition %d: %w", p.id, err)
			}
			return nil
		}) != nil {
			return
		}
		if time.Since(answered) > outageAfter {
			steadySince = time.Now()
		}
		answered = time.Now()
		// Only the first fetch does not wait, so that an idle partition's mark is known at once.
		request.Offset, request.MaxWait = d.Next, fetchWait
		d.current, d.steadySince = time.Time{}, steadySince
		caughtUp, empty := d.Next >= d.End, d.Len() == 0
		if caughtUp {
			d.current = asked
		}
		p.filled <- d
		notify(wake)
		if caughtUp || empty {
			sleep(ctx, fetchPause-time.Since(asked))
		}
	}
}

// fetchChunk goes back to the partition's start if the offset is not in it. Messages read twice
// do no harm, and a host whose messages are gone shows a gap with its next one.
func (s *session) fetchChunk(ctx context.Context, request *fetch.Request, chunk *fetch.Chunk) error {
	if request.Offset >= 0 {
		if err := s.logs.Fetch(ctx, *request, chunk); !errors.Is(err, kafka.OffsetOutOfRange) {
			return err
		}
	}
	start, err := s.logs.Start(ctx, request.Partition)
	if err != nil {
		return err
	}
	if request.Offset >= 0 {
		s.metrics.lost.Add(float64(max(start-request.Offset, 0)))
		s.log.Warn("Kafka no longer has the next message; hosts with a gap will be asked to send their logs again",
			"partition", request.Partition, "offset", request.Offset, "resuming_at", start)
	}
	request.Offset = start
	return s.logs.Fetch(ctx, *request, chunk)
}
