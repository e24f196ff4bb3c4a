//go:build linux

// Command speed measures imaflow beside its peers and its targets. Run it from the checkout:
//
//	go run ./bench/cmd/speed                       every row
//	go run ./bench/cmd/speed --list                the rows' names
//	go run ./bench/cmd/speed --profile DIR engine  one row, with CPU profiles
//	go run ./bench/cmd/speed --beside COMMIT       every row, beside another commit
//	go run ./bench/cmd/speed --gate                the short check that CI runs
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"slices"
	"syscall"

	"github.com/alecthomas/kong"
)

type options struct {
	Rows    []string `arg:"" optional:"" help:"The rows to measure. Default: all."`
	List    bool     `help:"List the rows."`
	Repeats int      `default:"3" help:"Interleaved repeats of each side. The cheapest counts."`
	Scale   float64  `default:"1" help:"Multiply every row's size, for a quick look."`
	Hosts   int      `help:"The hosts of the rows fleet and breach, whatever the scale."`
	Rate    int      `default:"1000" help:"The messages a second of the row fleet."`
	Profile string   `placeholder:"DIR" type:"path" help:"Write CPU profiles to DIR/ROW.SIDE.REPEAT.pprof."`
	NoSHANI bool     `name:"no-sha-ni" help:"Hide the CPU's SHA extensions from imaflow and its peers in every row."`
	Kafka   string   `default:"apache" enum:"apache,embedded" help:"The broker of the pipeline rows: apache (needs Java and Maven) or embedded."`
	Beside  string   `placeholder:"COMMIT" help:"Also measure this commit, in turn with the checkout, and give the ratio of their costs."`
	Gate    bool     `help:"Run the short gate instead, and exit 1 if it falls short."`
	Break   string   `default:"" enum:",vector,allocation" help:"Disable the vector path or add an allocation, to see the gate fail."`
}

var errShort = errors.New("the gate fell short")

func main() {
	serveIfChild()
	var o options
	kong.Parse(&o, kong.Name("speed"), kong.Description("Measure imaflow beside its peers and its targets."))
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, o, os.Stdout)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "speed:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, o options, out io.Writer) error {
	selected, err := o.selectRows()
	if err != nil {
		return err
	}
	if o.List {
		for _, r := range selected {
			fmt.Fprintf(out, "%-12s %s\n", r.name, r.about)
		}
		return nil
	}
	s, err := newSession(ctx, o)
	if err != nil {
		return err
	}
	defer s.close()

	var table table
	var failures []error
	for _, r := range selected {
		fmt.Fprintf(os.Stderr, "%s: %s\n", r.name, r.about)
		lines, err := s.measure(r)
		if ctx.Err() != nil {
			return ctx.Err()
		}
		if err != nil {
			failures = append(failures, fmt.Errorf("%s: %w", r.name, err))
			lines = []line{{measure: r.about, verdict: failed}}
		}
		table.add(r.name, lines)
	}
	table.print(out, s.options)
	if o.Gate && table.has(short) {
		failures = append(failures, errShort)
	}
	return errors.Join(failures...)
}

func (o options) selectRows() ([]row, error) {
	if o.Repeats < 1 || !(o.Scale > 0) || o.Rate < 1 || o.Hosts < 0 {
		return nil, errors.New("--repeats, --scale, --rate and --hosts must be above zero")
	}
	all := rows
	if o.Gate {
		all = gateRows
	}
	if len(o.Rows) == 0 {
		return all, nil
	}
	var selected []row
	for _, name := range o.Rows {
		i := slices.IndexFunc(all, func(r row) bool { return r.name == name })
		if i < 0 {
			return nil, fmt.Errorf("no row is called %q: see --list", name)
		}
		selected = append(selected, all[i])
	}
	return selected, nil
}
