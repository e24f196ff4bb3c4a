package alerts

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"path"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/segmentio/kafka-go"

	"github.com/imaflow/imaflow/ingest"
	"github.com/imaflow/imaflow/ingest/internal/connect"
	"github.com/imaflow/imaflow/ingest/internal/fetch"
	"github.com/imaflow/imaflow/ingest/internal/topic"
	"github.com/imaflow/imaflow/verify"
)

const (
	oldest  = -1
	endless = math.MaxInt64

	fetchBytes     = 256 << 10
	fetchWait      = 500 * time.Millisecond
	requestTimeout = 20 * time.Second
	// deliveryAlerts is the most that are passed on at once.
	deliveryAlerts = 64
)

// reader turns partitions into deliveries.
type reader struct {
	cluster ingest.Cluster
	topic   fetch.Client
	floor   verify.Severity
	log     *slog.Logger

	// mu lets one partition deliver at a time.
	mu        sync.Mutex
	deliver   delivery
	delivered recentIDs
}

// withReader calls use with the end of each partition. The end of ctx is no error.
func withReader(ctx context.Context, config Config, deliver delivery, use func(*reader, map[int32]int64) error) error {
	return withTopic(ctx, config, config.Cluster.Topics().Anomalies, deliver, use)
}

func withTopic(ctx context.Context, config Config, name string, deliver delivery, use func(*reader, map[int32]int64) error) error {
	config.Cluster.ClientID = cmp.Or(config.Cluster.ClientID, "imaflow-alerts")
	transport := config.Cluster.Transport()
	transport.MetadataTopics = []string{name}
	defer transport.CloseIdleConnections()
	r := &reader{
		cluster: config.Cluster, topic: fetch.Client{Kafka: connect.Client(config.Cluster.Brokers, transport, requestTimeout), Topic: name},
		floor: config.Severity, log: cmp.Or(config.Logger, slog.Default()), deliver: deliver,
	}
	ends, err := r.ends(ctx)
	if err == nil {
		err = use(r, ends)
	}
	if ctx.Err() != nil {
		return nil
	}
	return err
}

func (r *reader) ends(ctx context.Context) (map[int32]int64, error) {
	// Package topic explains what is wrong with a connection.
	probe := topic.Open(r.cluster.Brokers, r.cluster.Transport(), r.topic.Topic)
	defer probe.Close()
	if _, err := probe.Partitions(ctx); err != nil {
		return nil, err
	}
	ends, err := r.topic.Ends(ctx)
	if err != nil {
		return nil, fmt.Errorf("cannot find the end of %s: %w", r.topic.Topic, err)
	}
	return ends, nil
}

// read delivers a partition from offset to end. commit, if any, gets each offset before which all is delivered.
func (r *reader) read(ctx context.Context, partition int32, offset, end int64, commit func(int64) error) error {
	var chunk fetch.Chunk
	var inflater fetch.Inflater
	request := fetch.Request{Partition: partition, Offset: offset, MaxBytes: fetchBytes, MaxWait: fetchWait}
	for request.Offset < end {
		err := retry(ctx, r.log, "read "+r.topic.Topic, func() error { return r.fetch(ctx, &request, &chunk) })
		if err != nil {
			return err
		}
		var alerts []Alert
		var refusal error
		next := chunk.Next
		for chunk.Len() > 0 && refusal == nil {
			for _, record := range chunk.Read(nil, &inflater) {
				alert, err := parseAlert(record.Value)
				if errors.Is(err, errNewer) {
					next, refusal = record.Offset, fmt.Errorf("%s, partition %d, offset %d: %w", r.topic.Topic, partition, record.Offset, err)
					break
				}
				if err = cmp.Or(record.Err, err); err != nil {
					r.log.Warn("skipped a message that is not an anomaly", "partition", partition, "offset", record.Offset, "error", err)
				} else if alert.Severity.AtLeast(r.floor) {
					alert.published = time.UnixMilli(record.Time)
					alerts = append(alerts, alert)
				}
			}
		}
		for some := range slices.Chunk(alerts, deliveryAlerts) {
			if err := r.deliverNew(ctx, some); err != nil {
				return err
			}
		}
		if next != request.Offset && commit != nil {
			err = commit(next)
		}
		if err = cmp.Or(refusal, err); err != nil {
			return err
		}
		request.Offset, request.Epoch = next, chunk.NextEpoch
		sleep(ctx, chunk.Throttle)
	}
	return nil
}

// fetch moves the request back if the partition does not hold its offset, or has been truncated.
func (r *reader) fetch(ctx context.Context, request *fetch.Request, chunk *fetch.Chunk) error {
	if request.Offset < 0 {
		start, err := r.topic.Start(ctx, request.Partition)
		if err != nil {
			return err
		}
		request.Offset = start
	}
	err := r.topic.Fetch(ctx, *request, chunk)
	switch truncated, wasTruncated := errors.AsType[*fetch.TruncatedError](err); {
	case wasTruncated:
		r.log.Error("Kafka lost "+r.content()+" in an unclean leader election: look for them in the "+r.content()+" view", "partition", request.Partition, "offset", truncated.End)
		request.Offset, request.Epoch = truncated.End, 0
	case errors.Is(err, kafka.OffsetOutOfRange):
		r.log.Error("Kafka deleted "+r.content()+" before they were read: look for them in the "+r.content()+" view", "partition", request.Partition, "offset", request.Offset)
		request.Offset, request.Epoch = oldest, 0
	case errors.Is(err, kafka.TopicAuthorizationFailed):
		return final{fmt.Errorf("this Kafka user may not read %s: grant it Read on the topic", r.topic.Topic)}
	}
	return err
}

// content names what the topic holds.
func (r *reader) content() string { return strings.TrimPrefix(path.Ext(r.topic.Topic), ".") }

// deliverNew remembers an id only once it has arrived, so that an interrupted delivery is made again.
func (r *reader) deliverNew(ctx context.Context, alerts []Alert) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	var fresh []Alert
	var ids []alertID
	for _, alert := range alerts {
		if id := idOf(alert); !r.delivered.has(id) && !slices.Contains(ids, id) {
			fresh, ids = append(fresh, alert), append(ids, id)
		}
	}
	if len(fresh) == 0 {
		return nil
	}
	if err := r.deliver(ctx, fresh); err != nil {
		return err
	}
	for _, id := range ids {
		r.delivered.add(id)
	}
	return nil
}
