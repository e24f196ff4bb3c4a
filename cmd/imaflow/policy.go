package main

import (
	"errors"
	"fmt"
	"os"

	"github.com/imaflow/imaflow/verify"
)

func init() {
	register("policy", "Write a policy from a known-good host, or check one.", &policyCommand{})
}

type policyCommand struct {
	Learn policyLearnCommand `cmd:"" help:"Print a policy that holds hosts to the devices in a known-good log."`
	Check policyCheckCommand `cmd:"" help:"Check that a policy file is valid."`
}

type policyLearnCommand struct {
	Log string `arg:"" help:"A binary or ASCII IMA log, or - for standard input."`

	Key              string `placeholder:"FILE" help:"The host's attestation key, to check the log against a quote first."`
	DuplicatesLogged bool   `help:"The kernel was built with CONFIG_IMA_DISABLE_HTABLE."`
	quoteFlags       `embed:""`
}

func (c *policyLearnCommand) Help() string {
	return `Pins each device's target types, root digests and ciphers, and nothing that changes with a reboot. Refuses a log that shows tampering.

    imaflow policy learn binary_runtime_measurements > policy.yaml`
}

func (c *policyLearnCommand) Run() (err error) {
	config := verify.FileConfig{Learn: true, Config: verify.Config{DuplicatesLogged: c.DuplicatesLogged}}
	if config.Key, err = parseFile(c.Key, verify.ParseKey); err != nil {
		return err
	}
	if config.Evidence, err = c.evidence(); err != nil {
		return err
	}
	report, err := verifyLog(c.Log, config)
	if err != nil {
		return err
	}
	if (c.Key != "" || c.Quote != "") && report.AttestedRecords == 0 {
		return fmt.Errorf("%s is not attested by this key and quote: imaflow verify says why", logName(c.Log))
	}
	text, err := verify.LearnPolicy(report)
	if err != nil {
		return fmt.Errorf("%s: %w", logName(c.Log), err)
	}
	if _, err := os.Stdout.Write(text); err != nil {
		return err
	}
	printLearnCaveats(report, c.Quote != "")
	return nil
}

func printLearnCaveats(report *verify.Report, quoted bool) {
	if report.DMEvents == 0 {
		fmt.Fprintln(os.Stderr, "The log has no device-mapper events, so the policy has no rules. Check that the host's IMA policy measures device-mapper.")
	}
	if later := report.Records - report.MatchedRecords; quoted && later > 0 {
		fmt.Fprintf(os.Stderr, "The quote leaves out the last %s, which the policy also learned from.\n", count(later, "record"))
	}
	for _, a := range report.Anomalies {
		if a.Class == "policy" {
			fmt.Fprintln(os.Stderr, "Some devices break built-in rules, and the policy exempts them: review its builtin section.")
			return
		}
	}
}

type policyCheckCommand struct {
	File string `arg:"" help:"A policy, as YAML or a Keylime dm_policy."`
}

func (c *policyCheckCommand) Help() string {
	return "Exits 0 if the policy is valid, else 2 with the line of each mistake. To try it on a log, use imaflow verify --policy."
}

func (c *policyCheckCommand) Run() error {
	if c.File == "" {
		return errors.New("the policy's file name is empty")
	}
	policy, err := loadPolicy(c.File)
	if err != nil {
		return err
	}
	_, err = fmt.Printf("Valid: %s.\n", policy)
	return err
}
