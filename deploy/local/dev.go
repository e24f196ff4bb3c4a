package local

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/imaflow/imaflow/deploy/internal/stack"
	"github.com/imaflow/imaflow/ingest/processor"
)

// DevConfig configures Dev.
type DevConfig struct {
	// Dir keeps the servers' data. Their addresses are in its endpoints.json while they are ready.
	Dir string
	// NoProcessor starts only the servers, with the topics and the schema.
	NoProcessor bool
	// Processor is given its brokers, Store and Ready by Dev.
	Processor processor.Config
}

// Dev runs Kafka, ClickHouse, a processor and the HTTP server until ctx ends or one of them fails.
func Dev(ctx context.Context, config DevConfig) error {
	var s stack.Stack
	err := config.serve(ctx, &s)
	if ctx.Err() != nil {
		err = nil
	}
	return errors.Join(err, s.Close())
}

func (c DevConfig) serve(ctx context.Context, s *stack.Stack) (err error) {
	if err := s.StartKafka(filepath.Join(c.Dir, "kafka")); err != nil {
		return err
	}
	// Only now, with the broker's lock held, is the file known not to be a running instance's.
	if err := c.removeEndpoints(); err != nil {
		return err
	}
	clickhouseDir := filepath.Join(c.Dir, "clickhouse")
	if err := s.StartClickHouse(ctx, clickhouseDir); err != nil {
		return err
	}
	if c.NoProcessor {
		err = s.CreateTopics(ctx, c.Processor)
	} else {
		ctx, err = s.StartProcessor(ctx, c.Processor)
	}
	if err != nil {
		return err
	}
	url, err := s.Serve(c.Dir, c.Processor.Logger)
	if err != nil {
		return err
	}
	s.AtExit(c.removeEndpoints)
	if err := c.writeEndpoints(s, url); err != nil {
		return err
	}
	fmt.Fprintf(os.Stderr, "Ready. The console and the API are at %s, Kafka is at %s, and the ClickHouse DSN is in %s. Ctrl-C stops them.\n",
		url, s.Cluster.Brokers[0], c.endpointsFile())

	select {
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-s.ClickHouse.Done():
		return fmt.Errorf("the embedded ClickHouse has stopped: see %s, then start again", filepath.Join(clickhouseDir, "engine.log"))
	}
}

func (c DevConfig) endpointsFile() string { return filepath.Join(c.Dir, "endpoints.json") }

func (c DevConfig) removeEndpoints() error {
	if err := os.Remove(c.endpointsFile()); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// writeEndpoints makes the file whole and private before it takes its name, since scripts wait for it.
func (c DevConfig) writeEndpoints(s *stack.Stack, url string) error {
	file, err := os.CreateTemp(c.Dir, ".endpoints-")
	if err != nil {
		return err
	}
	defer func() { _ = os.Remove(file.Name()) }()
	err = json.NewEncoder(file).Encode(map[string]string{"brokers": s.Cluster.Brokers[0], "clickhouse": s.ClickHouse.DSN(), "http": url})
	if err := errors.Join(err, file.Close()); err != nil {
		return err
	}
	return os.Rename(file.Name(), c.endpointsFile())
}
