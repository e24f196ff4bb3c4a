package main

import (
	"context"
	"os"
	"os/signal"
	"syscall"

	"github.com/imaflow/imaflow/cmd/internal/flags"
	"github.com/imaflow/imaflow/ingest/processor"
	"github.com/imaflow/imaflow/sink"
)

func init() {
	register("run", "Verify the fleet's logs from Kafka and store the results in ClickHouse.", &runCommand{})
}

type runCommand struct {
	Kafka      flags.Kafka     `embed:""`
	ClickHouse clickhouseFlags `embed:""`
	Processor  processorFlags  `embed:""`
	Log        flags.Log       `embed:""`
}

func (c *runCommand) Run(ctx context.Context) error {
	// A service manager's reload must not end a processor that has no policy to reload.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGHUP)
	config, err := c.Processor.config()
	if err != nil {
		return err
	}
	if config.Cluster, err = c.Kafka.Cluster(); err != nil {
		return err
	}
	clickhouse, err := c.ClickHouse.config()
	if err != nil {
		return err
	}
	clickhouse.Logger = c.Log.Logger()
	store, err := sink.OpenClickHouse(ctx, clickhouse)
	if err != nil {
		if ctx.Err() != nil {
			return nil
		}
		return err
	}
	defer func() { _ = store.Close() }()
	config.Store, config.Logger = store, c.Log.Logger()
	go boundHeapGrowth(ctx)
	return processor.Run(ctx, config)
}
