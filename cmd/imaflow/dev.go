package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/imaflow/imaflow/cmd/internal/flags"
	"github.com/imaflow/imaflow/ingest/processor"
)

func init() {
	register("dev", "Run Kafka, ClickHouse and a processor on this machine, and keep their data.", &devCommand{})
}

type devCommand struct {
	Data        string         `required:"" placeholder:"DIR" help:"Where the data is kept. DIR/endpoints.json appears when all is ready."`
	NoProcessor bool           `help:"Start only the servers, with the topics and the schema."`
	Processor   processorFlags `embed:""`
	Log         flags.Log      `embed:""`
}

func (c *devCommand) Run(ctx context.Context) error {
	if c.Data == "" {
		return errors.New("--data needs a directory")
	}
	config, err := c.Processor.config()
	if err != nil {
		return err
	}
	config.Logger = c.Log.Logger()
	ctx, stop := whileGoRunLives(ctx)
	defer stop()
	// With a policy, the signal asks to read it again.
	if config.PolicyFile == "" {
		ctx, stop = untilHangUp(ctx)
		defer stop()
	}
	var stack localStack
	if err = c.serve(ctx, &stack, config); ctx.Err() != nil {
		err = nil
	}
	return errors.Join(err, stack.close())
}

func (c *devCommand) serve(ctx context.Context, stack *localStack, config processor.Config) (err error) {
	if err := stack.startKafka(filepath.Join(c.Data, "kafka")); err != nil {
		return err
	}
	// Only now, with the broker's lock held, is the file known not to be a running instance's.
	if err := c.removeEndpoints(); err != nil {
		return err
	}
	clickhouseDir := filepath.Join(c.Data, "clickhouse")
	if err := stack.startClickHouse(ctx, clickhouseDir); err != nil {
		return err
	}
	if c.NoProcessor {
		err = stack.createTopics(ctx, config)
	} else {
		ctx, err = stack.startProcessor(ctx, config)
	}
	if err != nil {
		return err
	}
	stack.atExit(c.removeEndpoints)
	if err := c.writeEndpoints(stack); err != nil {
		return err
	}
	fmt.Fprintf(os.Stderr, "Ready. Kafka is at %s, and the ClickHouse DSN is in %s. Ctrl-C stops both.\n",
		stack.cluster.Brokers[0], c.endpointsFile())

	select {
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-stack.clickhouse.Done():
		return fmt.Errorf("the embedded ClickHouse has stopped: see %s, then start again", filepath.Join(clickhouseDir, "engine.log"))
	}
}

func (c *devCommand) endpointsFile() string { return filepath.Join(c.Data, "endpoints.json") }

func (c *devCommand) removeEndpoints() error {
	if err := os.Remove(c.endpointsFile()); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// writeEndpoints makes the file whole and private before it takes its name, since scripts wait for it.
func (c *devCommand) writeEndpoints(stack *localStack) error {
	file, err := os.CreateTemp(c.Data, ".endpoints-")
	if err != nil {
		return err
	}
	defer func() { _ = os.Remove(file.Name()) }()
	err = json.NewEncoder(file).Encode(map[string]string{"brokers": stack.cluster.Brokers[0], "clickhouse": stack.clickhouse.DSN()})
	if err := errors.Join(err, file.Close()); err != nil {
		return err
	}
	return os.Rename(file.Name(), c.endpointsFile())
}
