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
	LogsTopic  string          `group:"Kafka" placeholder:"TOPIC" help:"Run as a shadow: read this topic of another deployment, and write only under --topic-prefix."`
	ClickHouse clickhouseFlags `embed:""`
	Processor  processorFlags  `embed:""`
	Log        flags.Log       `embed:""`
}

func (c *runCommand) Run(ctx context.Context) error {
	// A service manager's reload must not end a processor that has no policy to reload.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGHUP)
	cluster, err := c.Kafka.Cluster()
	if err != nil {
		return err
	}
	config, err := c.Processor.config(cluster)
	if err != nil {
		return err
	}
	config.LogsTopic = c.LogsTopic
	if err := config.Check(); err != nil {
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
