// Package demo streams real captures and a simulated fleet through embedded servers, and reports
// what was found.
package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"github.com/imaflow/imaflow/deploy/embedded"
	"github.com/imaflow/imaflow/deploy/internal/stack"
	"github.com/imaflow/imaflow/ingest/processor"
	"github.com/imaflow/imaflow/sink"
	"github.com/imaflow/imaflow/verify"
)

// attestWithin is far below a real fleet's, so that the host that never quotes shows at once.
const attestWithin = time.Second

// Config says how the demo ends, and how it shows results. It is converted from local.DemoConfig,
// which explains the fields.
type Config struct {
	Stay       bool
	FormatText func(string) string
	PrintRows  func(io.Writer, *sink.Rows) error
}

// demo is one run. All that it writes is in dir, but for jsonLines.
type demo struct {
	Config
	stack.Stack
	dir string
	// jsonLines takes the results where there is no ClickHouse.
	jsonLines *os.File
	// consoleURL is empty where there is no ClickHouse.
	consoleURL string
}

// Run runs the demo and deletes its data. Neither the end of ctx nor a closed pipe is an error.
func Run(ctx context.Context, config Config) error {
	d := &demo{Config: config}
	err := d.run(ctx)
	if ctx.Err() != nil || errors.Is(err, syscall.EPIPE) {
		err = nil
	}
	return errors.Join(err, d.Close())
}

func (d *demo) path(name string) string { return filepath.Join(d.dir, name) }

func (d *demo) run(ctx context.Context) (err error) {
	if d.dir, err = os.MkdirTemp("", "imaflow-demo-"); err != nil {
		return err
	}
	d.AtExit(func() error { return os.RemoveAll(d.dir) })
	fleet, err := newFleet(d.dir)
	if err != nil {
		return err
	}
	fmt.Fprintln(os.Stderr, "Starting Kafka, ClickHouse and a processor on this machine's loopback...")
	if err := d.StartKafka(""); err != nil {
		return err
	}
	if err := d.startStore(ctx); err != nil {
		return err
	}
	logger := slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelWarn}))
	if err := d.startConsole(logger); err != nil {
		return err
	}
	running, err := d.StartProcessor(ctx, processor.Config{
		KeyDir: d.path(keysName), PolicyFile: d.path(policyName), InventoryFile: d.path(inventoryName),
		Verify: verify.Config{AttestWithin: attestWithin, Measurements: true},
		Group:  group, Partitions: partitionCount, FlushInterval: 100 * time.Millisecond,
		Logger: logger,
	})
	if err != nil {
		return err
	}
	if err = d.show(running, fleet); running.Err() != nil {
		return context.Cause(running)
	}
	return err
}

func (d *demo) startStore(ctx context.Context) error {
	err := d.StartClickHouse(ctx, d.path("clickhouse"))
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
	d.AtExit(d.jsonLines.Close)
	d.Store = sink.NewJSONLines(d.jsonLines)
	d.AtExit(d.Store.Close)
	return nil
}

func (d *demo) startConsole(logger *slog.Logger) (err error) {
	if d.ClickHouse == nil {
		return nil
	}
	if d.consoleURL, err = d.Serve(d.dir, logger); err == nil {
		_, err = fmt.Fprintf(os.Stdout, "The console is at %s\n", d.consoleURL)
	}
	return err
}

func (d *demo) show(ctx context.Context, fleet *fleet) error {
	link := connect(d.Cluster)
	defer link.close()
	findings, err := stream(ctx, link, fleet)
	if err != nil {
		return err
	}
	if err := d.report(ctx, os.Stdout, fleet, findings); err != nil {
		return err
	}
	if err := d.showVerdicts(ctx, os.Stdout, link, fleet); err != nil || !d.Stay {
		return err
	}
	if err := d.invite(os.Stdout, fleet); err != nil {
		return err
	}
	return keepReporting(ctx, link, fleet)
}
