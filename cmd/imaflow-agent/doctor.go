package main

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"slices"

	"github.com/imaflow/imaflow/cmd/internal/program"
	"github.com/imaflow/imaflow/ingest/agent"
)

type doctorCommand struct {
	JSON     bool   `help:"Print one JSON object a check."`
	HostRoot string `default:"/" placeholder:"DIR" help:"Where the host's proc, sys, boot and etc are, from inside a container."`
	hostFlags
}

func (c *doctorCommand) Run(ctx context.Context) error {
	config, err := c.config()
	if err != nil {
		return err
	}
	if len(c.Kafka.Brokers) > 0 {
		if config.Cluster, err = c.Kafka.Cluster(); err != nil {
			return err
		}
	}
	checks, err := agent.Diagnose(ctx, config, os.DirFS(c.HostRoot))
	if err != nil {
		return err
	}
	for _, check := range checks {
		if err := c.print(check); err != nil {
			return err
		}
	}
	if slices.ContainsFunc(checks, func(check agent.Check) bool { return check.Outcome == agent.Failed }) {
		return program.ErrFindings
	}
	return nil
}

func (c *doctorCommand) print(check agent.Check) error {
	if c.JSON {
		return json.NewEncoder(os.Stdout).Encode(check)
	}
	text := fmt.Sprintf("%-8s %-11s %s\n", check.Outcome, check.Name, check.Detail)
	if check.Fix != "" {
		text += fmt.Sprintf("%20s %s\n", "fix:", check.Fix)
	}
	_, err := os.Stdout.WriteString(text)
	return err
}
