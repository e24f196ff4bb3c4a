// Package alerts reads the anomaly topic: for a person, or to forward it to Alertmanager.
package alerts

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/imaflow/imaflow/ingest"
	"github.com/imaflow/imaflow/verify"
)

const (
	messageVersion = 1
	// watchInterval is how often to look for added partitions.
	watchInterval = 5 * time.Second
)

// Config says which anomalies to read. Only Cluster is required.
type Config struct {
	Cluster ingest.Cluster
	// Severity is the least that is passed on.
	Severity verify.Severity
	// FromStart begins with the oldest anomaly that Kafka holds, and not with the next to arrive.
	FromStart bool
	// Logger defaults to slog.Default.
	Logger *slog.Logger
}

// Alert is one anomaly from the topic. Its text comes from hosts: escape it before showing it.
type Alert struct {
	verify.Anomaly
	// JSON is the message as it was published.
	JSON []byte `json:"-"`

	published time.Time
}

var errNewer = errors.New("upgrade imaflow to read it")

func parseAlert(value []byte) (Alert, error) {
	var envelope struct{ Version int }
	if err := json.Unmarshal(value, &envelope); err != nil {
		return Alert{}, err
	}
	if envelope.Version > messageVersion {
		return Alert{}, fmt.Errorf("the anomaly has version %d: %w", envelope.Version, errNewer)
	}
	alert := Alert{JSON: append([]byte(nil), value...)}
	if err := json.Unmarshal(value, &alert); err != nil {
		return Alert{}, err
	}
	if alert.ID == "" || alert.Kind == "" {
		return Alert{}, errors.New("it has no id or no kind")
	}
	return alert, nil
}

// Follow calls each for every anomaly, one at a time and once an id, until ctx ends or each fails.
// It joins no consumer group, and waits out an outage of Kafka once it has started.
func Follow(ctx context.Context, config Config, each func(Alert) error) error {
	return withReader(ctx, config, oneByOne(each), func(r *reader, ends map[int32]int64) error {
		ctx, fail := context.WithCancelCause(ctx)
		var tasks sync.WaitGroup
		defer tasks.Wait()
		defer fail(nil)
		followed := map[int32]bool{}
		follow := func(partition int32, offset int64) {
			followed[partition] = true
			tasks.Go(func() { fail(r.read(ctx, partition, offset, endless, nil)) })
		}
		for partition, offset := range ends {
			if config.FromStart {
				offset = oldest
			}
			follow(partition, offset)
		}
		r.log.Info("following " + r.topic.Topic)
		for sleep(ctx, watchInterval) {
			partitions, _ := r.topic.Leaders(ctx) // The readers report an outage.
			for partition := range partitions {
				if !followed[partition] {
					follow(partition, oldest)
				}
			}
		}
		return context.Cause(ctx)
	})
}

// List is Follow from the start, but returns when it has read what Kafka held when it was called.
func List(ctx context.Context, config Config, each func(Alert) error) error {
	return withReader(ctx, config, oneByOne(each), func(r *reader, ends map[int32]int64) error {
		for partition := range int32(len(ends)) {
			if err := r.read(ctx, partition, oldest, ends[partition], nil); err != nil {
				return err
			}
		}
		return nil
	})
}

// delivery passes alerts on. It returns nil only if all of them have arrived.
type delivery func(context.Context, []Alert) error

func oneByOne(each func(Alert) error) delivery {
	return func(_ context.Context, alerts []Alert) error {
		for _, alert := range alerts {
			if err := each(alert); err != nil {
				return err
			}
		}
		return nil
	}
}
