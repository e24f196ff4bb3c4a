package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/user"
	"slices"
	"strings"
	"time"

	"github.com/imaflow/imaflow/cmd/internal/program"
	"github.com/imaflow/imaflow/sink"
)

func init() {
	register("waive", "Let a host be trusted for a time in spite of a finding.", &waiveCommand{})
	register("host", "Retire a host, approve one, or forget its key.", &hostCommand{})
}

// orderFlags are what every action is recorded with.
type orderFlags struct {
	Reason string                `placeholder:"TEXT" help:"Why, for the audit trail."`
	By     string                `placeholder:"NAME" help:"Who, for the audit trail (default: your login). The ClickHouse user is recorded too."`
	Server clickhouseServerFlags `embed:""`

	Host string `arg:"" help:"A host id."`
}

func (f *orderFlags) order() (sink.Config, sink.Order, error) {
	by := cmp.Or(strings.TrimSpace(f.By), os.Getenv("SUDO_USER"))
	if me, err := user.Current(); by == "" && err == nil {
		by = me.Username
	}
	config, err := f.Server.config()
	return config, sink.Order{Host: f.Host, By: by, Reason: strings.TrimSpace(f.Reason)}, err
}

// act carries out an order that needs nothing more, and says what follows from it.
func (f *orderFlags) act(ctx context.Context, do func(context.Context, sink.Config, sink.Order) error, format string) error {
	config, order, err := f.order()
	if err != nil {
		return err
	}
	if err := do(ctx, config, order); err != nil {
		return serverText(err)
	}
	_, err = fmt.Printf(format, printable(f.Host))
	return err
}

type waiveCommand struct {
	For        string `placeholder:"DURATION" help:"How long the waiver lasts, such as 90m, 12h or 7d."`
	End        bool   `help:"End the finding's waiver now."`
	orderFlags `embed:""`

	Finding string `arg:"" help:"The finding's id, which imaflow status HOST prints."`
}

func (c *waiveCommand) Help() string {
	return `The waiver covers the evidence that has been seen so far: another digest or another file opens the finding again, and so does the waiver's end.

    imaflow waive --reason "disk is replaced on Friday" --for 3d web-1 5f0c1e7a9b2d4c6e8a1b3d5f`
}

func (c *waiveCommand) Run(ctx context.Context) error {
	lasts, err := c.duration()
	if err != nil {
		return err
	}
	config, order, err := c.order()
	if err != nil {
		return err
	}
	if order.Reason == "" {
		return errors.New("say why with --reason TEXT")
	}
	f, err := sink.Waive(ctx, config, order, c.Finding, lasts)
	if err != nil {
		return serverText(err)
	}
	outcome := "Waived for " + c.For
	if c.End {
		outcome = "No longer waived"
	}
	_, err = fmt.Printf("%s on %s:\n%s\n%-8s %s\n", printable(outcome), printable(c.Host), printable(findingHeading(&f, 0)), "", printable(f.Message))
	return err
}

func (c *waiveCommand) duration() (time.Duration, error) {
	switch {
	case c.End && c.For != "":
		return 0, errors.New("give --for or --end, not both")
	case c.End:
		return 0, nil
	case c.For == "":
		return 0, errors.New("every waiver ends: say when with --for, such as --for 7d")
	}
	lasts, err := time.ParseDuration(c.For)
	if err != nil {
		lasts, err = parseRetention(c.For)
	}
	if err != nil || lasts < time.Millisecond {
		return 0, fmt.Errorf("--for: %q is not a duration such as 90m, 12h or 7d", c.For)
	}
	return lasts, nil
}

type hostCommand struct {
	Retire  retireCommand  `cmd:"" help:"End a host's alerts, and take it out of answers about the fleet. Its history stays."`
	Approve approveCommand `cmd:"" help:"Admit a pending host, or put a retired one back in service."`
	Unpin   unpinCommand   `cmd:"" help:"Forget the key that a host was first trusted or approved with."`
}

type retireCommand struct {
	orderFlags `embed:""`
}

func (c *retireCommand) Run(ctx context.Context) error {
	return c.act(ctx, sink.Retire, "Retired %s. If it reports again, that raises an anomaly. `imaflow host approve` puts it back in service.\n")
}

type unpinCommand struct {
	orderFlags `embed:""`
}

func (c *unpinCommand) Run(ctx context.Context) error {
	return c.act(ctx, sink.Unpin, "Unpinned %s. It is not trusted until a key is accepted anew. A key in the key directory or an ek in the inventory still counts.\n")
}

type approveCommand struct {
	EK         string `name:"ek" placeholder:"HEX" help:"The fingerprint that imaflow-agent key --ek prints on the host. Without it, the key that was offered under the host's name is approved."`
	orderFlags `embed:""`
}

func (c *approveCommand) Run(ctx context.Context, empty program.EmptyFlags) error {
	if slices.Contains(empty, "ek") {
		return errors.New("--ek is empty: leave it out to approve the key that was offered")
	}
	config, order, err := c.order()
	if err != nil {
		return err
	}
	ek, err := sink.Approve(ctx, config, order, c.EK)
	switch {
	case err != nil:
		return serverText(err)
	case ek == "":
		_, err = fmt.Printf("%s is back in service.\n", printable(c.Host))
	default:
		_, err = fmt.Printf("Approved %s with the endorsement key %s.\n", printable(c.Host), printable(ek))
	}
	if ek != "" && c.EK == "" {
		fmt.Fprintln(os.Stderr, "Any machine can offer a key under that name. Check that `imaflow-agent key --ek` prints this one on the host.")
	}
	return err
}
