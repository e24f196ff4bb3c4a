package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"path/filepath"
	"syscall"
	"time"

	"github.com/imaflow/imaflow/deploy/embedded"
	"github.com/imaflow/imaflow/ingest/processor"
	"github.com/imaflow/imaflow/sink"
	"github.com/imaflow/imaflow/verify"
)

// demoAttestWithin is far below a real fleet's, so that the host that never quotes shows at once.
const demoAttestWithin = time.Second

func init() {
	register("demo", "Stream real captures and a simulated fleet through embedded servers, and show what is found.", &demoCommand{})
}

type demoCommand struct {
	Exit bool `help:"Exit after the report, instead of staying up for your own queries."`
}

// demo is one run. All that it writes is in dir, but for jsonLines.
type demo struct {
	localStack
	dir string
	// jsonLines takes the results where there is no ClickHouse.
	jsonLines *os.File
}

func (c *demoCommand) Run(ctx context.Context) error {
	// A closed pipe must not kill before the clean-up.
	signal.Ignore(syscall.SIGPIPE)
	ctx, stop := whileGoRunLives(ctx)
	defer stop()
	ctx, stop = untilHangUp(ctx)
	defer stop()
	d := new(demo)
	err := d.run(ctx, c.Exit)
	if ctx.Err() != nil || errors.Is(err, syscall.EPIPE) {
		err = nil
	}
	return errors.Join(err, d.close())
}

func (d *demo) path(name string) string { return filepath.Join(d.dir, name) }

func (d *demo) run(ctx context.Context, exit bool) (err error) {
	if d.dir, err = os.MkdirTemp("", "imaflow-demo-"); err != nil {
		return err
	}
	d.atExit(func() error { return os.RemoveAll(d.dir) })
	fleet, err := newDemoFleet(d.dir)
	if err != nil {
		return err
	}
	fmt.Fprintln(os.Stderr, "Starting Kafka, ClickHouse and a processor on this machine's loopback...")
	if err := d.startKafka(""); err != nil {
		return err
	}
	if err := d.startStore(ctx); err != nil {
		return err
	}
	running, err := d.startProcessor(ctx, processor.Config{
		KeyDir: d.path(demoKeys), PolicyFile: d.path(demoPolicy),
		Verify: verify.Config{AttestWithin: demoAttestWithin, Measurements: true},
		Group:  demoGroup, Partitions: demoPartitions, FlushInterval: 100 * time.Millisecond,
		Logger: slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelWarn})),
	})
	if err != nil {
		return err
	}
	if err = d.show(running, fleet, exit); running.Err() != nil {
		return context.Cause(running)
	}
	return err
}

func (d *demo) startStore(ctx context.Context) error {
	err := d.startClickHouse(ctx, d.path("clickhouse"))
	if !errors.Is(err, embedded.ErrNoClickHouse) || ctx.Err() != nil {
		return err
	}
	fmt.Fprintf(os.Stderr, "%v\nGoing on without SQL: the results go to a file as JSON Lines.\n", err)
	// The file is the result, so it stays. A new name overwrites nothing.
	const pattern = "imaflow-demo-*.jsonl"
	if d.jsonLines, err = os.CreateTemp(".", pattern); err != nil {
		if d.jsonLines, err = os.CreateTemp("", pattern); err != nil {
			return err
		}
	}
	d.atExit(d.jsonLines.Close)
	d.store = sink.NewJSONLines(d.jsonLines)
	d.atExit(d.store.Close)
	return nil
}

func (d *demo) show(ctx context.Context, fleet *demoFleet, exit bool) error {
	findings, err := d.stream(ctx, fleet)
	if err != nil {
		return err
	}
	if err := d.report(ctx, os.Stdout, fleet, findings); err != nil || exit {
		return err
	}
	if err := d.invite(os.Stdout, fleet); err != nil {
		return err
	}
	<-ctx.Done()
	return nil
}
