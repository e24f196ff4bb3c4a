package main

import (
	"context"
	"errors"
	"io"
	"os/signal"
	"regexp"
	"syscall"

	"github.com/imaflow/imaflow/deploy/local"
	"github.com/imaflow/imaflow/sink"
)

func init() {
	register("demo", "Stream real captures and a simulated fleet through embedded servers, and show what is found.", &demoCommand{})
}

type demoCommand struct {
	Exit bool `help:"Exit after the report, instead of staying up for your own queries."`
}

func (c *demoCommand) Run(ctx context.Context) error {
	// A closed pipe must not kill before the clean-up.
	signal.Ignore(syscall.SIGPIPE)
	ctx, stop := whileGoRunLives(ctx)
	defer stop()
	ctx, stop = untilHangUp(ctx)
	defer stop()
	return local.Demo(ctx, local.DemoConfig{
		Stay:       !c.Exit,
		FormatText: func(text string) string { return printable(abbreviated(text)) },
		PrintRows:  printAbbreviated,
	})
}

var longDigest = regexp.MustCompile(`\b([0-9a-f]{12})[0-9a-f]{52}\b`)

// abbreviated shortens digests, so that the report fits a terminal.
func abbreviated(text string) string { return longDigest.ReplaceAllString(text, "${1}...") }

func printAbbreviated(w io.Writer, rows *sink.Rows) error {
	t := newTable(rows.Columns()...)
	for rows.Next() {
		var cells []string
		for i, value := range rows.Values() {
			cells = append(cells, abbreviated(cellText(value)))
			t.numeric[i] = '0' <= value[0] && value[0] <= '9'
		}
		t.add(cells...)
	}
	return errors.Join(t.flush(w), rows.Err())
}
