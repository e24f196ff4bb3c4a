// Package feed fetches each partition ahead of the worker that reads it.
package feed

import (
	"time"

	"github.com/imaflow/imaflow/ingest/internal/fetch"
)

// chunksPerPartition lets one chunk be read while the next is fetched.
const chunksPerPartition = 2

// delivery is a chunk, with what its fetch showed of the partition.
type delivery struct {
	fetch.Chunk
	// current is set if the chunk ends the partition: it then holds all that was sent before that time.
	current     time.Time
	steadySince time.Time
}

// Partition is a worker's view of one partition. The fetcher uses only the ID and the channels.
type Partition struct {
	ID int32
	// Every message before the offset Read has been handled. It is negative until the first fetch.
	// ReadTime is the time of the last of them, in Unix milliseconds.
	Read, ReadTime int64
	// Epoch is that of the same message.
	Epoch fetch.Epoch
	// Current is a time before which all that was sent has been handled. It is zero during a backlog.
	Current time.Time
	// SteadySince is when the partition last became readable.
	SteadySince time.Time

	filled, vacant chan *delivery
	// reading is the delivery being worked on, if any.
	reading *delivery
}

// NewPartition returns a partition that nothing has been fetched for.
func NewPartition(id int32) *Partition {
	p := &Partition{ID: id, Read: -1, filled: make(chan *delivery, chunksPerPartition), vacant: make(chan *delivery, chunksPerPartition)}
	for range chunksPerPartition {
		p.vacant <- new(delivery)
	}
	return p
}

// Next returns the chunk to read from, or nil if none has arrived.
func (p *Partition) Next() *fetch.Chunk {
	if p.reading == nil {
		select {
		case p.reading = <-p.filled:
		default:
			return nil
		}
	}
	return &p.reading.Chunk
}

// Advance records that everything read so far has been handled, and is no longer borrowed.
func (p *Partition) Advance() {
	d := p.reading
	if d == nil {
		return
	}
	p.Read, p.Epoch, p.SteadySince = d.Offset, d.Epoch, d.steadySince
	if d.Time != 0 {
		p.ReadTime = d.Time
	}
	if d.Len() == 0 {
		p.Current, p.reading = d.current, nil
		p.vacant <- d
	}
}
