package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"

	"github.com/imaflow/imaflow/deploy/embedded"
	"github.com/imaflow/imaflow/ingest"
	"github.com/imaflow/imaflow/ingest/processor"
	"github.com/imaflow/imaflow/sink"
)

// localStack is the embedded servers and a processor, started one by one and closed in reverse.
type localStack struct {
	cluster    ingest.Cluster
	clickhouse *embedded.ClickHouse
	store      sink.Store
	closers    []func() error
}

func (s *localStack) atExit(closer func() error) { s.closers = append(s.closers, closer) }

func (s *localStack) close() (err error) {
	for _, closer := range slices.Backward(s.closers) {
		err = errors.Join(err, closer())
	}
	return err
}

func (s *localStack) database() sink.Config { return sink.Config{DSN: s.clickhouse.DSN()} }

// startKafka keeps the messages in memory if dir is empty.
func (s *localStack) startKafka(dir string) error {
	broker, err := embedded.StartKafka(embedded.KafkaConfig{Dir: dir})
	if err != nil {
		return err
	}
	s.atExit(broker.Close)
	s.cluster = ingest.Cluster{Brokers: []string{broker.Brokers()}}
	if !broker.Private() {
		fmt.Fprintln(os.Stderr, "Warning: every user of this machine can read and write the Kafka broker at", broker.Brokers())
	}
	return nil
}

// startClickHouse also migrates the schema.
func (s *localStack) startClickHouse(ctx context.Context, dir string) (err error) {
	if s.clickhouse, err = embedded.StartClickHouse(ctx, embedded.ClickHouseConfig{Dir: dir, Progress: os.Stderr}); err != nil {
		return err
	}
	s.atExit(s.clickhouse.Close)
	store, err := sink.OpenClickHouse(ctx, s.database())
	if err != nil {
		return err
	}
	s.atExit(store.Close)
	s.store = store
	return nil
}

// startProcessor returns once the processor is ready, with a context that ends when it stops.
func (s *localStack) startProcessor(ctx context.Context, config processor.Config) (context.Context, error) {
	running, stop := context.WithCancelCause(ctx)
	ready, done := make(chan struct{}), make(chan struct{})
	config.Cluster, config.Store, config.Ready = s.cluster, s.store, func() { close(ready) }
	var drainError error
	go func() {
		defer close(done)
		err := processor.Run(running, config)
		if running.Err() != nil {
			drainError = err
		}
		stop(err)
	}()
	s.atExit(func() error {
		stop(nil)
		<-done
		return drainError
	})
	select {
	case <-ready:
		return running, nil
	case <-done:
		return nil, context.Cause(running)
	}
}

func (s *localStack) createTopics(ctx context.Context, config processor.Config) error {
	config.Cluster, config.Logger = s.cluster, slog.New(slog.DiscardHandler)
	return processor.CreateTopics(ctx, config)
}
