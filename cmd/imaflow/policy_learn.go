package main

import (
	"cmp"
	"fmt"
	"os"
	"slices"

	"github.com/imaflow/imaflow/verify"
)

type policyLearnCommand struct {
	Log *string `arg:"" optional:"" help:"A binary or ASCII IMA log, or - for standard input."`

	Key              string   `placeholder:"FILE" help:"The host's attestation key, to check the log against a quote first."`
	DuplicatesLogged bool     `help:"The kernel was built with CONFIG_IMA_DISABLE_HTABLE."`
	FirmwareLog      []string `group:"Boot" sep:"none" placeholder:"FILE" help:"A good boot's firmware log. Repeat it to allow several; the IMA log and the quote go with the first."`
	Cmdline          []string `group:"Boot" sep:"none" placeholder:"FILE" help:"The /proc/cmdline of such a boot, if its log holds only a digest. Repeat it in any order."`
	quoteFlags       `embed:""`
}

func (c *policyLearnCommand) Help() string {
	return `Pins each device's target types, root digests and ciphers, what was booted, and nothing that changes with a reboot. Refuses a log that shows tampering.

    imaflow policy learn binary_runtime_measurements > policy.yaml
    imaflow policy learn --firmware-log old.bin --firmware-log new.bin > boot.yaml`
}

func (c *policyLearnCommand) Run() (err error) {
	config := verify.FileConfig{Learn: true, Config: verify.Config{DuplicatesLogged: c.DuplicatesLogged}}
	if config.Key, err = parseFile(c.Key, verify.ParseKey); err != nil {
		return err
	}
	if config.Evidence, err = c.evidence(); err != nil {
		return err
	}
	boots, err := c.boots()
	if err != nil {
		return err
	}
	var others []*verify.Report
	for i, b := range boots {
		if i == 0 {
			config.FirmwareLog, config.Cmdline = b.FirmwareLog, b.Cmdline
		} else {
			others = append(others, readBoot(b))
		}
	}
	report, err := verifyGiven(c.Log, config)
	if err != nil {
		return err
	}
	if (c.Key != "" || c.Quote != "") && report.AttestedRecords == 0 && (c.Log != nil || !report.Boot.Attested) {
		return fmt.Errorf("%s is not attested by this key and quote: imaflow verify says why", c.source())
	}
	text, err := verify.LearnPolicyWithBoots(report, others...)
	if err != nil {
		return fmt.Errorf("%s: %w", c.source(), err)
	}
	if _, err := os.Stdout.Write(text); err != nil {
		return err
	}
	if c.Log != nil {
		printLearnCaveats(report, c.Quote != "")
	}
	return nil
}

func (c *policyLearnCommand) source() string {
	if c.Log == nil {
		return c.FirmwareLog[0]
	}
	return logName(*c.Log)
}

// boots returns each firmware log with the command line that it vouches for, if any was given.
func (c *policyLearnCommand) boots() (boots []verify.Evidence, err error) {
	for _, path := range c.FirmwareLog {
		log, err := parseFile(path, parseFirmwareLog)
		if err != nil {
			return nil, err
		}
		if log != nil {
			boots = append(boots, verify.Evidence{FirmwareLog: log})
		}
	}
	for _, path := range c.Cmdline {
		text, err := parseFile(path, verify.ParseCmdline)
		if err != nil || len(text) > 0 && boots == nil {
			return nil, cmp.Or(err, errCmdlineAlone)
		}
		used := len(text) == 0
		for i := range boots {
			if trial := (verify.Evidence{FirmwareLog: boots[i].FirmwareLog, Cmdline: text}); vouchesFor(readBoot(trial).Boot, text) {
				boots[i], used = trial, true
			}
		}
		if !used {
			warn("no firmware log vouches for the text of %s, so that is ignored", path)
		}
	}
	return boots, nil
}

func readBoot(e verify.Evidence) *verify.Report {
	return verify.NewFile(verify.FileConfig{Evidence: e}).Report()
}

func printLearnCaveats(report *verify.Report, quoted bool) {
	if report.DMEvents == 0 {
		fmt.Fprintln(os.Stderr, "The log has no device-mapper events, so the policy has no rules for devices. Check that the host's IMA policy measures device-mapper.")
	}
	if later := report.Records - report.MatchedRecords; quoted && later > 0 {
		fmt.Fprintf(os.Stderr, "The quote leaves out the last %s, which the policy also learned from.\n", count(later, "record"))
	}
	if slices.ContainsFunc(report.Anomalies, func(a verify.Anomaly) bool { return a.Class == "policy" }) {
		fmt.Fprintln(os.Stderr, "Some devices break built-in rules, and the policy exempts them: review its builtin section.")
	}
}
