// Command imaflow verifies IMA logs, from a file or from a fleet's Kafka topic.
package main

import (
	"github.com/alecthomas/kong"

	"github.com/imaflow/imaflow/cmd/internal/program"
)

// version is set by the release build.
var version string

// commandGroups orders the help: what a newcomer needs comes first.
var commandGroups = []struct {
	title string
	names []string
}{
	{"Try it", []string{"demo", "dev"}},
	{"One log", []string{"verify", "decode", "policy", "allowlist"}},
	{"A fleet", []string{"run", "status", "serve", "query", "alerts", "send"}},
	{"One host of a fleet", []string{"waive", "host", "evidence"}},
	{"This machine", []string{"ek", "bench"}},
}

// commands is filled by each command's file.
var commands = map[string]program.Command{}

// parserOptions lets a build tag add flags to every command.
var parserOptions []kong.Option

func register[T any](name, help string, command *T) {
	commands[name] = program.Command{Name: name, Help: help, Value: command}
}

func imaflow() program.Program {
	p := program.Program{
		Name: "imaflow", Version: version, Options: parserOptions,
		Description: "Verify Linux IMA logs against TPM quotes, and track every device-mapper device.",
	}
	for _, group := range commandGroups {
		for _, name := range group.names {
			if command, ok := commands[name]; ok {
				command.Group = group.title
				p.Commands = append(p.Commands, command)
			}
		}
	}
	return p
}

func main() { imaflow().Main() }
