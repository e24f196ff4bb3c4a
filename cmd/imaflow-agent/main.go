// Command imaflow-agent sends a host's IMA log and TPM quotes to Kafka.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/alecthomas/kong"
)

const (
	exitProblems = 1
	exitUnusable = 2
)

// errProblems ends doctor with exitProblems, once it has printed them.
var errProblems = errors.New("problems")

// version is set by the release build.
var version string

type commands struct {
	Key     keyCommand       `cmd:"" help:"Print the host's attestation key, to enrol it with the processors."`
	Run     runCommand       `cmd:"" help:"Follow the IMA log, quote it and send it to Kafka."`
	Doctor  doctorCommand    `cmd:"" help:"Check that this host can be attested, and say how to fix what is wrong."`
	Version kong.VersionFlag `env:"-" help:"Print the version."`
}

func main() { os.Exit(execute(os.Args[1:])) }

func execute(args []string) int {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	// A second signal ends the process at once.
	context.AfterFunc(ctx, stop)

	parser := kong.Must(new(commands),
		kong.Name("imaflow-agent"),
		kong.Description("Send this host's IMA log and TPM quotes to imaflow."),
		kong.DefaultEnvars("IMAFLOW"),
		kong.ConfigureHelp(kong.HelpOptions{Compact: true}),
		kong.BindTo(ctx, (*context.Context)(nil)),
		kong.Vars{"version": "imaflow-agent " + version},
	)
	if len(args) == 0 {
		args = []string{"--help"}
	}
	command, err := parser.Parse(args)
	if err == nil {
		err = command.Run()
	}
	switch {
	case err == nil:
		return 0
	case errors.Is(err, errProblems):
		return exitProblems
	default:
		fmt.Fprintln(os.Stderr, "imaflow-agent:", err)
		return exitUnusable
	}
}
