// Command imaflow verifies IMA logs, from a file or from a fleet's Kafka topic.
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
	exitFindings = 1
	exitUnusable = 2
)

// errFindings ends a command with exitFindings, once it has printed what it found.
var errFindings = errors.New("findings")

// commands is filled by each command's file, so that a platform can leave some out.
var commands []kong.Option

func register[T any](name, help string, command *T) {
	commands = append(commands, kong.DynamicCommand(name, help, "", command))
}

func main() { os.Exit(execute(os.Args[1:])) }

func execute(args []string) int {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	// A second signal ends the process at once.
	context.AfterFunc(ctx, stop)

	var root struct{}
	parser := kong.Must(&root, append(commands,
		kong.Name("imaflow"),
		kong.Description("Verify Linux IMA logs against TPM quotes, and track every device-mapper device."),
		kong.DefaultEnvars("IMAFLOW"),
		kong.ConfigureHelp(kong.HelpOptions{Compact: true}),
		kong.BindTo(ctx, (*context.Context)(nil)),
	)...)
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
	case errors.Is(err, errFindings):
		return exitFindings
	default:
		fmt.Fprintln(os.Stderr, "imaflow:", err)
		return exitUnusable
	}
}
