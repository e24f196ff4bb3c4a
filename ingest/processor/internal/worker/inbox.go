package worker

import (
	"slices"
	"time"

	"github.com/imaflow/imaflow/ingest/internal/fetch"
	"github.com/imaflow/imaflow/ingest/internal/progress"
	"github.com/imaflow/imaflow/ingest/processor/internal/feed"
	"github.com/imaflow/imaflow/ingest/processor/internal/handover"
	"github.com/imaflow/imaflow/ingest/processor/internal/round"
)

// One pass reads about this much, in equal shares from each partition so that none starves another.
const (
	passMessages = 4096
	passBytes    = 4 << 20
)

// partition is what a worker knows of one of its partitions.
type partition struct {
	*feed.Partition
	holds *handover.Holds
	// marked is the last mark given to a flush.
	marked progress.Mark
	// shared is the offset of the last sight that the group was told of.
	shared int64
}

// readUpTo returns a time before which the partition's messages have been handled.
func (p *partition) readUpTo() time.Time {
	switch now, last := time.Now(), time.UnixMilli(p.ReadTime); {
	case !p.Current.IsZero():
		return p.Current.UTC()
	case p.ReadTime != 0 && last.Before(now):
		return last.UTC()
	default:
		return now.UTC()
	}
}

// message is a record on its way through one pass.
type message struct {
	round.Message
	from *partition
	// next is the host's following message in this pass.
	next *message
	// cleared means that it has waited for the other partitions already.
	cleared bool
}

func (p *partition) message(record fetch.Record, cleared bool) message {
	return message{Message: round.Message{Record: record, Partition: p.ID}, from: p, cleared: cleared}
}

// inbox gathers the messages of one pass. They borrow from it until the next.
type inbox struct {
	partitions []*partition
	messages   []message

	inflater fetch.Inflater
	records  []fetch.Record
	// turn is the partition that the next pass starts with.
	turn int
}

// gather fills in.messages, and reports their size and whether any partition had a chunk.
func (in *inbox) gather() (size int, worked bool) {
	clear(in.messages)
	in.messages = in.messages[:0]
	in.inflater.Reset()
	for range in.partitions {
		if size >= 2*passBytes || len(in.messages) >= 2*passMessages {
			break // Some batch was far larger than its share.
		}
		p := in.partitions[in.turn]
		in.turn = (in.turn + 1) % len(in.partitions)
		if p.holds.Full() {
			continue
		}
		if chunk := p.Next(); chunk != nil {
			size, worked = size+in.gatherFrom(p, chunk), true
		}
	}
	return size, worked
}

func (in *inbox) gatherFrom(p *partition, chunk *fetch.Chunk) (size int) {
	count, inflated, shares := 0, in.inflater.Len(), len(in.partitions)
	for chunk.Len() > 0 && count <= passMessages/shares && max(size, in.inflater.Len()-inflated) <= passBytes/shares {
		in.records = chunk.Read(in.records[:0], &in.inflater)
		for i := range in.records {
			in.messages = append(in.messages, p.message(in.records[i], false))
			size += in.records[i].Size()
		}
		count += len(in.records)
		clear(in.records)
	}
	return size
}

func (in *inbox) ids() []int32 {
	ids := make([]int32, len(in.partitions))
	for i, p := range in.partitions {
		ids[i] = p.ID
	}
	return ids
}

// partition returns nil for one that is not this worker's.
func (in *inbox) partition(id int32) *partition {
	if at := slices.IndexFunc(in.partitions, func(p *partition) bool { return p.ID == id }); at >= 0 {
		return in.partitions[at]
	}
	return nil
}

// behind reports whether messages from before that time may be unread.
func (in *inbox) behind(t time.Time) bool {
	return slices.ContainsFunc(in.partitions, func(p *partition) bool { return p.Current.IsZero() && p.ReadTime < t.UnixMilli() })
}

// holding reports whether any host waits for other partitions.
func (in *inbox) holding() bool {
	return slices.ContainsFunc(in.partitions, func(p *partition) bool { return !p.holds.Empty() })
}

// pressing reports whether any host waits for them to be stored.
func (in *inbox) pressing() bool {
	return slices.ContainsFunc(in.partitions, func(p *partition) bool { return p.holds.Pressing() })
}

// holds reports whether this host does.
func (in *inbox) holds(host string) bool {
	return slices.ContainsFunc(in.partitions, func(p *partition) bool { return p.holds.Has(host) })
}
