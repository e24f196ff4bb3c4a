package main

import (
	"context"
	"errors"

	"github.com/imaflow/imaflow/cmd/internal/flags"
	"github.com/imaflow/imaflow/deploy/local"
	"github.com/imaflow/imaflow/ingest"
)

func init() {
	register("dev", "Run Kafka, ClickHouse and a processor on this machine, and keep their data.", &devCommand{})
}

type devCommand struct {
	Data        string         `required:"" placeholder:"DIR" help:"Where the data is kept. DIR/endpoints.json appears when all is ready."`
	NoProcessor bool           `help:"Start only the servers, with the topics and the schema."`
	Prefix      flags.Prefix   `embed:""`
	Processor   processorFlags `embed:""`
	Log         flags.Log      `embed:""`
}

func (c *devCommand) Run(ctx context.Context) error {
	if c.Data == "" {
		return errors.New("--data needs a directory")
	}
	config, err := c.Processor.config(ingest.Cluster{TopicPrefix: c.Prefix.TopicPrefix})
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
	return local.Dev(ctx, local.DevConfig{Dir: c.Data, NoProcessor: c.NoProcessor, Processor: config})
}
