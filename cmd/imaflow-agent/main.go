// Command imaflow-agent sends a host's IMA log and TPM quotes to Kafka.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/imaflow/imaflow/cmd/internal/program"
)

const (
	exitProblems = 1
	exitUnusable = 2
)

// errProblems ends doctor with exitProblems, once it has printed them.
var errProblems = errors.New("problems")

// version is set by the release build.
var version string

func imaflowAgent() program.Program {
	return program.Program{
		Name: "imaflow-agent", Version: version,
		Description: "Send this host's IMA log and TPM quotes to imaflow.",
		Commands: []program.Command{
			{Name: "doctor", Value: new(doctorCommand), Help: "Check that this host can be attested, and say how to fix what is wrong."},
			{Name: "key", Value: new(keyCommand), Help: "Print the host's attestation key, to enrol it with the processors."},
			{Name: "run", Value: new(runCommand), Help: "Follow the IMA log, quote it and send it to Kafka."},
		},
	}
}

func main() { os.Exit(execute(os.Args[1:])) }

func execute(args []string) int {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	// A second signal ends the process at once.
	context.AfterFunc(ctx, stop)

	switch err := imaflowAgent().Run(ctx, args); {
	case err == nil:
		return 0
	case errors.Is(err, errProblems):
		return exitProblems
	default:
		fmt.Fprintln(os.Stderr, "imaflow-agent:", err)
		return exitUnusable
	}
}
