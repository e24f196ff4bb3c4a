// Package program gives imaflow and imaflow-agent the same command line: variables, help, --version
// and shell completion.
package program

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"reflect"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"syscall"

	"github.com/alecthomas/kong"
)

// Program describes one binary.
type Program struct {
	Name, Description string
	// Version is the release's. If it is empty, the module's build information stands in.
	Version string
	// Commands are listed in this order, before `completion`.
	Commands []Command
	Options  []kong.Option
}

// Command is one first word of a command line.
type Command struct {
	Name, Help, Group string
	// Value points to a kong struct that has a Run method, or commands of its own.
	Value any
}

type globalFlags struct {
	// IMAFLOW_VERSION is too likely to be set for another purpose, such as an image's tag.
	Version kong.VersionFlag `env:"-" help:"Print the version."`
}

// Parser returns the parser of the whole command line.
func (p Program) Parser() *kong.Kong {
	options := slices.Clone(p.Options)
	for _, c := range p.Commands {
		options = append(options, kong.DynamicCommand(c.Name, c.Help, c.Group, c.Value))
	}
	return kong.Must(new(globalFlags), append(options,
		kong.DynamicCommand("completion", "Print the completion script for bash, zsh or fish.", p.Commands[len(p.Commands)-1].Group, new(completionCommand)),
		kong.Name(p.Name),
		kong.KindMapper(reflect.String, kong.MapperFunc(keepBytes)),
		kong.Description(p.Description),
		kong.DefaultEnvars("IMAFLOW"),
		kong.ConfigureHelp(kong.HelpOptions{Compact: true}),
		kong.BindSingletonProvider(untilSignal),
		kong.Vars{"version": p.Name + " " + p.version() + " (" + runtime.Version() + ", " + runtime.GOOS + "/" + runtime.GOARCH + ")"},
	)...)
}

// keepBytes takes an argument as it was given. Kong would replace the bytes that are not UTF-8,
// which a device's or a file's name may have.
func keepBytes(ctx *kong.DecodeContext, target reflect.Value) error {
	token, err := ctx.Scan.PopValue("string")
	if err == nil {
		target.SetString(token.String())
	}
	return err
}

// untilSignal gives a command that takes a context the chance to end in order. Any other is ended
// by a signal at once, and so is this one by a second.
func untilSignal() (context.Context, error) {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop)
	return ctx, nil
}

// The exit codes besides 0.
const (
	ExitFindings = 1
	ExitUnusable = 2
)

// ErrFindings ends a command with ExitFindings, once it has printed what it found.
var ErrFindings = errors.New("findings")

// Main runs the command that the process was given, and exits.
func (p Program) Main() {
	command, err := p.parse(os.Args[1:])
	if err == nil {
		err = command.Run(p.warnOfEmptyFlags(command))
	}
	switch {
	case err == nil:
		return
	case errors.Is(err, ErrFindings):
		os.Exit(ExitFindings)
	case command != nil && slices.ContainsFunc(command.Flags(), asksForJSONLog):
		slog.New(slog.NewJSONHandler(os.Stderr, nil)).Error("exiting", "error", err)
	default:
		fmt.Fprintf(os.Stderr, "%s: %v\n", p.Name, err)
	}
	os.Exit(ExitUnusable)
}

func asksForJSONLog(flag *kong.Flag) bool {
	return flag.Name == "log-format" && flag.Target.String() == "json"
}

func (p Program) parse(args []string) (*kong.Context, error) {
	if len(args) == 0 || args[0] == "help" {
		args = slices.Concat(args[min(1, len(args)):], []string{"--help"})
	}
	parser := p.Parser()
	narrowVariables(parser.Model.Node, args)
	return parser.Parse(args)
}

// narrowVariables keeps kong from parsing the variables of the commands that are not being run,
// and the empty ones that Compose and environment files leave behind.
func narrowVariables(node *kong.Node, args []string) {
	chosen := node.Parent == nil || slices.Contains(args, node.Name)
	for _, flag := range node.Flags {
		if !chosen || slices.ContainsFunc(flag.Envs, isEmpty) {
			flag.Envs, flag.Tag.Envs = nil, nil
		}
	}
	for _, child := range node.Children {
		narrowVariables(child, args)
	}
}

func isEmpty(variable string) bool {
	value, set := os.LookupEnv(variable)
	return set && value == ""
}

func (p Program) version() string {
	if p.Version != "" {
		return p.Version
	}
	if info, ok := debug.ReadBuildInfo(); ok && strings.HasPrefix(info.Main.Version, "v") {
		return info.Main.Version
	}
	return "devel"
}
