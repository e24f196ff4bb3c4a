package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/imaflow/imaflow/cmd/internal/flags"
	"github.com/imaflow/imaflow/ingest/alerts"
	"github.com/imaflow/imaflow/verify"
)

func init() {
	register("alerts", "Follow the fleet's anomalies, and forward them to Alertmanager.", &alertsCommand{})
}

type alertsCommand struct {
	Severity  string `default:"info" enum:"info,warning,high,critical" help:"Least severity to pass on: ${enum}."`
	FromStart bool   `help:"Begin with the oldest anomaly that Kafka holds, not with the next. A forwarder that has run before goes on where it was."`
	NoFollow  bool   `help:"Print all that Kafka holds now, and exit."`
	JSON      bool   `help:"Print one JSON object an anomaly."`

	Kafka flags.Kafka `embed:""`

	Alertmanager []string `group:"Forwarding" placeholder:"URL" help:"Every Alertmanager of one cluster, as http[s]://[USER@]HOST:9093, separated by commas."`
	PasswordFile string   `group:"Forwarding" name:"alertmanager-password-file" placeholder:"FILE" help:"File that holds USER's password."`
	TLSCA        string   `group:"Forwarding" name:"alertmanager-tls-ca" placeholder:"FILE" help:"PEM certificates to trust in place of the system's."`
	// As --group it would share IMAFLOW_GROUP with the processors, and join them.
	AlertsGroup   string        `group:"Forwarding" default:"imaflow-alerts" help:"Consumer group, which remembers what was delivered. Give each destination its own. The default takes --topic-prefix before it."`
	AlertLifetime time.Duration `group:"Forwarding" default:"1h" help:"How long an alert fires after it is delivered."`
	Resolve       bool          `group:"Forwarding" help:"Also follow ima.verdicts: keep an alert firing while its finding is open, and end it when that is resolved or waived, or the host is retired."`

	Log flags.Log `embed:""`
}

func (c *alertsCommand) Run(ctx context.Context) (err error) {
	config := alerts.Config{Severity: verify.Severity(c.Severity), FromStart: c.FromStart, Logger: c.Log.Logger()}
	if config.Cluster, err = c.Kafka.Cluster(); err != nil {
		return err
	}
	switch {
	case len(c.Alertmanager) > 0 && c.NoFollow:
		return errors.New("give --alertmanager or --no-follow, not both")
	case c.Resolve && len(c.Alertmanager) == 0:
		return errors.New("--resolve ends alerts in Alertmanager, so it needs --alertmanager")
	case c.NoFollow:
		return alerts.List(ctx, config, c.print)
	case len(c.Alertmanager) == 0:
		return alerts.Follow(ctx, config, c.print)
	}
	to := alerts.Alertmanager{URLs: c.Alertmanager, Group: c.AlertsGroup, Lifetime: c.AlertLifetime, Resolve: c.Resolve}
	if to.Password, err = flags.Secret("--alertmanager-password", "", c.PasswordFile); err != nil {
		return err
	}
	if to.TLS, err = flags.TLS("--alertmanager-tls", c.TLSCA, "", "", ""); err != nil {
		return err
	}
	return alerts.Forward(ctx, config, to, c.print)
}

func (c *alertsCommand) print(a alerts.Alert) error {
	if c.JSON {
		return printAlertJSON(a.JSON)
	}
	place := a.Host
	if a.Device != "" {
		place += ", device " + a.Device
	}
	if a.Record != 0 {
		place += fmt.Sprint(", record ", a.Record)
	}
	heading := fmt.Sprintf("%s  %-8s  %s  %s", a.Time.UTC().Format(time.RFC3339), a.Severity, a.Kind, place)
	_, err := fmt.Printf("%s\n    %s\n    id %s\n", printable(heading), printable(a.Message), printable(a.ID))
	return err
}

// printAlertJSON also escapes the characters that JSON allows and a terminal would act on.
func printAlertJSON(message []byte) error {
	var compact bytes.Buffer
	if err := json.Compact(&compact, message); err != nil {
		return err
	}
	_, err := terminalSafeJSON{os.Stdout}.Write(append(compact.Bytes(), '\n'))
	return err
}
