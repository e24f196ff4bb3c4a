package main

import (
	"context"
	"os"
	"time"

	"github.com/imaflow/imaflow/cmd/internal/flags"
	"github.com/imaflow/imaflow/ingest/agent"
)

// sourceFlags are common to run, doctor and live.
type sourceFlags struct {
	Log      string `default:"/sys/kernel/security/ima/binary_runtime_measurements" placeholder:"FILE" help:"The IMA log (${default})."`
	LiveFile string `default:"/run/imaflow-live/report.json" placeholder:"FILE" help:"The report that imaflow-agent live keeps for imaflow-agent run (${default})."`
}

type liveCommand struct {
	Once         bool          `help:"Print one report and exit."`
	LiveInterval time.Duration `default:"5s" help:"How often to read the devices when none signals a change, from 1s to 1m."`
	sourceFlags

	Logging flags.Log `embed:""`
}

func (c *liveCommand) Help() string {
	return `Needs CAP_SYS_ADMIN, so it runs apart from the agent, with no network. It never asks the kernel for keys.

    imaflow-agent live --once >report.json`
}

func (c *liveCommand) Run(ctx context.Context) error {
	config := agent.Config{Log: c.Log, LiveFile: c.LiveFile, LiveInterval: c.LiveInterval, Logger: c.Logging.Logger()}
	if !c.Once {
		return agent.KeepLiveReport(ctx, config)
	}
	report, err := agent.LiveReport(config)
	if err == nil {
		_, err = os.Stdout.Write(report)
	}
	return err
}
