// Package stack runs the embedded servers and a processor together.
package stack

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"

	"github.com/imaflow/imaflow/deploy/embedded"
	"github.com/imaflow/imaflow/ingest"
	"github.com/imaflow/imaflow/ingest/processor"
	"github.com/imaflow/imaflow/sink"
	"github.com/imaflow/imaflow/sink/serve"
)

// Stack is the embedded servers and a processor, started one by one and closed in reverse.
type Stack struct {
	Cluster    ingest.Cluster
	ClickHouse *embedded.ClickHouse
	Store      sink.Store
	closers    []func() error
}

// AtExit adds a step to Close.
func (s *Stack) AtExit(closer func() error) { s.closers = append(s.closers, closer) }

// Close stops what was started, the latest first.
func (s *Stack) Close() (err error) {
	for _, closer := range slices.Backward(s.closers) {
		err = errors.Join(err, closer())
	}
	return err
}

// Database says how to reach ClickHouse, once it is started.
func (s *Stack) Database() sink.Config { return sink.Config{DSN: s.ClickHouse.DSN()} }

// StartKafka keeps the messages in memory if dir is empty.
func (s *Stack) StartKafka(dir string) error {
	broker, err := embedded.StartKafka(embedded.KafkaConfig{Dir: dir})
	if err != nil {
		return err
	}
	s.AtExit(broker.Close)
	s.Cluster = ingest.Cluster{Brokers: []string{broker.Brokers()}}
	if !broker.Private() {
		fmt.Fprintln(os.Stderr, "Warning: every user of this machine can read and write the Kafka broker at", broker.Brokers())
	}
	return nil
}

// StartClickHouse also migrates the schema.
func (s *Stack) StartClickHouse(ctx context.Context, dir string) (err error) {
	if s.ClickHouse, err = embedded.StartClickHouse(ctx, embedded.ClickHouseConfig{Dir: dir, Progress: os.Stderr}); err != nil {
		return err
	}
	s.AtExit(s.ClickHouse.Close)
	store, err := sink.OpenClickHouse(ctx, s.Database())
	if err != nil {
		return err
	}
	s.AtExit(store.Close)
	s.Store = store
	return nil
}

// StartProcessor returns once the processor is ready, with a context that ends when it stops.
func (s *Stack) StartProcessor(ctx context.Context, config processor.Config) (context.Context, error) {
	running, stop := context.WithCancelCause(ctx)
	ready, done := make(chan struct{}), make(chan struct{})
	config.Cluster.Brokers, config.Store, config.Ready = s.Cluster.Brokers, s.Store, func() { close(ready) }
	var drainError error
	go func() {
		defer close(done)
		err := processor.Run(running, config)
		if running.Err() != nil {
			drainError = err
		}
		stop(err)
	}()
	s.AtExit(func() error {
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

// CreateTopics makes the topics that a processor with this configuration would.
func (s *Stack) CreateTopics(ctx context.Context, config processor.Config) error {
	config.Cluster.Brokers, config.Logger = s.Cluster.Brokers, slog.New(slog.DiscardHandler)
	return processor.CreateTopics(ctx, config)
}

// Serve starts the HTTP API and the console on a free loopback port, with no authentication, and
// returns their URL. The signing key is kept in dir. It follows StartClickHouse.
func (s *Stack) Serve(dir string, log *slog.Logger) (url string, err error) {
	server, err := serve.Start(serve.Config{
		Database: s.Database(), Listen: "127.0.0.1:0", Logger: log,
		SigningKeyFile: filepath.Join(dir, "signing-key.pem"), CreateSigningKey: true,
	})
	if err != nil {
		return "", err
	}
	s.AtExit(server.Close)
	return server.URL(), nil
}
