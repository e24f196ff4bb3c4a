// Package local runs the whole pipeline on one machine, with embedded servers. Progress goes to
// standard error.
package local

import (
	"context"
	"errors"
	"io"

	"github.com/imaflow/imaflow/deploy/internal/demo"
	"github.com/imaflow/imaflow/sink"
)

// DemoConfig configures Demo. Both functions are required.
type DemoConfig struct {
	// Stay keeps the servers up after the report, until the context ends.
	Stay bool
	// FormatText prepares text that a host may have chosen for the terminal.
	FormatText func(string) string
	// PrintRows writes the answer to a query.
	PrintRows func(io.Writer, *sink.Rows) error
}

// Demo streams real captures and a simulated fleet with planted faults through temporary servers,
// and reports on standard output. It fails if a planted fault is not found.
func Demo(ctx context.Context, config DemoConfig) error {
	if config.FormatText == nil || config.PrintRows == nil {
		return errors.New("the demo needs FormatText and PrintRows")
	}
	return demo.Run(ctx, demo.Config(config))
}
