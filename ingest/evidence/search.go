package evidence

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/segmentio/kafka-go"

	"github.com/imaflow/imaflow/ingest"
	"github.com/imaflow/imaflow/ingest/internal/compression"
	"github.com/imaflow/imaflow/ingest/internal/connect"
	"github.com/imaflow/imaflow/ingest/internal/control"
	"github.com/imaflow/imaflow/ingest/internal/fetch"
	"github.com/imaflow/imaflow/ingest/internal/topic"
	"github.com/imaflow/imaflow/verify"
)

const (
	requestTimeout = 20 * time.Second
	fetchBytes     = 4 << 20
	// firstWindow is how many messages are read first. Each further window is twice the last.
	firstWindow = 1024
	// maxMessage is a processor's limit on a message's records, and maxFound bounds all that is held.
	maxMessage = 16 << 20
	maxFound   = 1 << 30
)

// A message is one of the host's, with its records uncompressed.
type message struct {
	ingest.Message
	time time.Time
}

func (m *message) evidence() verify.Evidence {
	e := verify.Evidence{Quote: m.Quote, Signature: m.Signature, Nonce: m.Nonce}
	if m.Beacon != nil {
		nonce := control.QualifyingData(m.Beacon, m.Host, m.BootID)
		e.Nonce = nonce[:]
	}
	if m.PCRValues != nil {
		e.PCRValues, _ = verify.ParsePCRValues(m.PCRValues) // Without them the quote may not match.
	}
	return e
}

// A search reads a host's partition backwards from the last message that was applied, so that its
// cost follows the age of the boot and not the topic's retention.
type search struct {
	cluster   ingest.Cluster
	transport *kafka.Transport
	topic     fetch.Client
	status    verify.HostStatus
	// found holds the messages of the boot, the oldest first.
	found []*message
	size  int
	// before is the first offset read so far, and window how many to read next.
	before, window int64
	// others are the partitions left to read, with their ends. The host's own is not among them.
	others map[int32]int64
	// pruned means that Kafka has deleted the start of the host's partition.
	pruned bool

	chunk    fetch.Chunk
	inflater fetch.Inflater
	headers  fetch.HeaderReader
	decoder  compression.Decoder
}

func newSearch(cluster ingest.Cluster, status verify.HostStatus) *search {
	cluster.ClientID = cmp.Or(cluster.ClientID, "imaflow-evidence")
	s := &search{cluster: cluster, transport: cluster.Transport(), status: status, window: firstWindow}
	s.topic.Topic = cluster.Topics().Logs
	s.transport.MetadataTopics = []string{s.topic.Topic}
	s.topic.Kafka = connect.Client(cluster.Brokers, s.transport, requestTimeout)
	return s
}

func (s *search) close() { s.transport.CloseIdleConnections() }

func (s *search) begin(ctx context.Context) (err error) {
	// Package topic explains what is wrong with a connection.
	probe := topic.Open(s.cluster.Brokers, s.cluster.Transport(), s.topic.Topic)
	defer probe.Close()
	if _, err := probe.Partitions(ctx); err != nil {
		return err
	}
	if s.others, err = s.topic.Ends(ctx); err != nil {
		return s.explain(err)
	}
	// To the end, since a log that was sent again may be news to no processor.
	s.before = s.others[s.status.Position.Partition]
	delete(s.others, s.status.Position.Partition)
	return nil
}

func (s *search) ownPartitionRead() bool { return s.others != nil && s.before == 0 }

// widen finds older messages, and reports whether there may be more.
func (s *search) widen(ctx context.Context) (more bool, err error) {
	if s.others == nil {
		if err := s.begin(ctx); err != nil {
			return false, err
		}
	}
	if !s.ownPartitionRead() {
		from, to := max(s.before-s.window, 0), s.before
		s.before, s.window = from, 2*s.window
		older, pruned, err := s.read(ctx, s.status.Position.Partition, from, to)
		s.found, s.pruned = append(older, s.found...), pruned
		return !pruned, err
	}
	// Nothing was deleted, so the log began on another partition, before this one was added.
	for partition, end := range s.others {
		delete(s.others, partition)
		older, _, err := s.read(ctx, partition, 0, end)
		s.found = append(older, s.found...)
		slices.SortStableFunc(s.found, func(a, b *message) int { return a.time.Compare(b.time) })
		return true, err
	}
	return false, nil
}

// read returns the boot's messages in a range of offsets, and whether its start has been deleted.
func (s *search) read(ctx context.Context, partition int32, from, to int64) (found []*message, pruned bool, err error) {
	first, err := s.topic.Start(ctx, partition)
	request := fetch.Request{Partition: partition, Offset: max(from, first), MaxBytes: fetchBytes, MaxWait: time.Second / 2}
	var records []fetch.Record
	for ; err == nil && request.Offset < to; request.Offset = s.chunk.Next {
		if err = s.topic.Fetch(ctx, request, &s.chunk); err != nil {
			break
		}
		for to = min(to, s.chunk.End); s.chunk.Len() > 0; {
			records = s.chunk.Read(records[:0], &s.inflater)
			for i := range records {
				if m := s.take(&records[i], to); m != nil {
					found = append(found, m)
				}
			}
			if s.size > maxFound {
				return nil, false, fmt.Errorf("the messages of this boot take more than %d MiB", maxFound>>20)
			}
		}
		select {
		case <-time.After(s.chunk.Throttle):
		case <-ctx.Done():
			err = ctx.Err()
		}
	}
	return found, first > from, s.explain(err)
}

// take returns nil for a message of another host or boot, and for one that a processor would reject.
func (s *search) take(r *fetch.Record, end int64) *message {
	if r.Offset >= end || r.Err != nil || string(r.Key) != s.status.Host {
		return nil
	}
	kept, m := r.Clone(), &message{time: time.UnixMilli(r.Time).UTC()}
	if m.Unmarshal(kept.Key, kept.Value, s.headers.Read(&kept)) != nil || m.BootID != s.status.BootID {
		return nil
	}
	records, err := s.decoder.Decompress(nil, m.Records, maxMessage)
	if err != nil {
		return nil
	}
	m.Records = bytes.Clone(records)
	s.size += kept.Size() + len(records)
	return m
}

func (s *search) explain(err error) error {
	switch {
	case errors.Is(err, kafka.TopicAuthorizationFailed):
		return fmt.Errorf("this Kafka user may not read %s: grant it Read on the topic", s.topic.Topic)
	case err != nil:
		return fmt.Errorf("cannot read %s: %w", s.topic.Topic, err)
	}
	return nil
}
