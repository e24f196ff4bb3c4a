package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"time"

	"github.com/imaflow/imaflow/cmd/internal/flags"
	"github.com/imaflow/imaflow/ingest/agent"
)

// hostFlags are common to run and doctor.
type hostFlags struct {
	Host        string `placeholder:"ID" help:"This host's id, unique in the fleet (the host name)."`
	BootIDFile  string `default:"/proc/sys/kernel/random/boot_id" placeholder:"FILE" help:"File that holds the boot id (${default})."`
	FirmwareLog string `placeholder:"FILE" help:"The firmware's log (tpm0/binary_bios_measurements in the securityfs of --log)."`
	Cmdline     string `default:"/proc/cmdline" placeholder:"FILE" help:"File that holds the kernel's command line (${default})."`
	sourceFlags
	keyFlags

	Kafka flags.Kafka `embed:""`
}

func (f *hostFlags) config() (agent.Config, error) {
	config, err := f.keyFlags.config()
	config.Host, config.Log, config.BootIDFile = f.Host, f.Log, f.BootIDFile
	config.FirmwareLog, config.CmdlineFile, config.LiveFile = f.FirmwareLog, f.Cmdline, f.LiveFile
	return config, err
}

type runCommand struct {
	Once bool `help:"Send what there is with one fresh quote, and exit."`
	hostFlags

	PollInterval    time.Duration `group:"Timing" default:"1s" help:"How often to look for new records."`
	QuoteInterval   time.Duration `group:"Timing" default:"1m" help:"How often to quote when nothing is new."`
	ControlInterval time.Duration `group:"Timing" default:"10s" help:"How often to look for resend requests."`
	ResendInterval  time.Duration `group:"Timing" default:"30s" help:"Least time between resends. It doubles while they recur."`
	UseBeaconFor    time.Duration `group:"Timing" default:"4m" help:"Quote a plain nonce when the newest beacon is older. Keep it below the processors' limit."`
}

func (c *runCommand) Run(ctx context.Context) error {
	config, err := c.config()
	if err != nil {
		return err
	}
	if config.Cluster, err = c.Kafka.Cluster(); err != nil {
		return err
	}
	config.PollInterval, config.QuoteInterval, config.ControlInterval = c.PollInterval, c.QuoteInterval, c.ControlInterval
	config.ResendInterval, config.MaxBeaconAge = c.ResendInterval, c.UseBeaconFor
	run := agent.Run
	if c.Once {
		run = agent.Once
	}
	err = run(ctx, config)
	if failed, ok := errors.AsType[*fs.PathError](err); ok && failed.Path == c.Log {
		return fmt.Errorf("%w (imaflow-agent doctor says how to fix this)", err)
	}
	return err
}
