package main

import (
	"bufio"
	"encoding/json"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/imaflow/imaflow/cmd/internal/program"
	"github.com/imaflow/imaflow/verify"
)

func init() {
	register("verify", "Verify one saved log, with no server.", &verifyCommand{})
}

type verifyCommand struct {
	Log *string `arg:"" optional:"" help:"A binary or ASCII IMA log, or - for standard input. It may be left out with --firmware-log."`

	JSON             bool     `name:"json" help:"Print the whole report as one JSON object."`
	All              bool     `help:"List every device and anomaly, removed devices too."`
	RequireAttested  bool     `help:"Exit 1 unless a quote by the key, over the given nonce, covers every record."`
	Key              string   `placeholder:"FILE" help:"The host's attestation key, as PEM or TPM2B_PUBLIC."`
	Policy           string   `placeholder:"FILE" help:"A policy, as YAML or a Keylime dm_policy."`
	Host             string   `placeholder:"ID" help:"The host id that the policy's selectors see."`
	Label            []string `sep:"none" placeholder:"NAME=VALUE" help:"A label of the host's, for the policy's selectors. Repeat it for each."`
	Live             string   `placeholder:"FILE" help:"The devices' present status, from imaflow-agent live --once or dmsetup measure, to compare with the log."`
	DuplicatesLogged bool     `help:"The kernel was built with CONFIG_IMA_DISABLE_HTABLE."`
	bootFlags        `embed:""`
	quoteFlags       `embed:""`
}

func (c *verifyCommand) Help() string {
	return `Checks every digest, replays the PCRs, follows the device-mapper devices, reads the firmware log if one is given, and applies the policy. With a key and a quote it says which records are attested.

Exits 0; 1 on an anomaly of high or critical severity; 2 on unusable input. Exit 0 alone does not mean attested: a script that needs that gives --require-attested.

    imaflow verify --require-attested --key ak.pem --nonce "$NONCE" \
        --quote quote.msg --signature quote.sig --pcr-values quote.pcrs \
        binary_runtime_measurements`
}

func (c *verifyCommand) Run(empty program.EmptyFlags) (err error) {
	config := verify.FileConfig{Host: c.Host, Config: verify.Config{DuplicatesLogged: c.DuplicatesLogged}}
	if config.Key, err = parseFile(c.Key, verify.ParseKey); err != nil {
		return err
	}
	if config.Live, err = parseFile(c.Live, verify.ParseLive); err != nil {
		return err
	}
	if config.Policy, err = loadPolicy(c.Policy); err != nil {
		return err
	}
	if config.Policy != nil && config.Policy.SelectsHosts() && c.Host == "" {
		return fmt.Errorf("%s has rules for particular hosts: say whose log this is with --host", c.Policy)
	}
	if config.Labels, err = c.labels(config.Policy); err != nil {
		return err
	}
	if config.Evidence, err = c.evidence(); err != nil {
		return err
	}
	if err := c.addTo(&config.Evidence); err != nil {
		return err
	}
	if config.Key != nil && config.Quote == nil {
		warn("--key is unused without --quote and --signature, so nothing is attested")
	}
	report, err := verifyGiven(c.Log, config)
	if err != nil {
		return err
	}
	if len(config.Cmdline) > 0 && !vouchesFor(report.Boot, config.Cmdline) {
		warn("the firmware log does not vouch for the text of --cmdline, so that is ignored")
	}
	unmet := c.unmet(report, empty)

	out := bufio.NewWriter(os.Stdout)
	if c.JSON {
		var object []byte
		if object, err = json.Marshal(report.Abridged()); err == nil {
			_, err = out.Write(append(appendTerminalSafeJSON(nil, object), '\n'))
		}
	} else {
		printVerdict(out, report, &config.Evidence, c.All)
	}
	if err != nil {
		return err
	}
	if err := out.Flush(); err != nil {
		return err
	}
	if unmet != nil {
		fmt.Fprintln(os.Stderr, "imaflow: --require-attested is not met:", unmet)
	}
	if unmet != nil || slices.ContainsFunc(report.Anomalies, isSerious) {
		return program.ErrFindings
	}
	return nil
}

// labels refuses to let a rule go unapplied because a label that it selects by was not given.
func (c *verifyCommand) labels(policy *verify.Policy) (map[string]string, error) {
	labels := map[string]string{}
	for _, label := range c.Label {
		name, value, ok := strings.Cut(label, "=")
		if !ok && label != "" {
			return nil, fmt.Errorf("--label takes NAME=VALUE, not %q", label)
		}
		labels[strings.ToLower(strings.TrimSpace(name))] = strings.TrimSpace(value)
	}
	if policy == nil {
		return labels, nil
	}
	for _, name := range policy.Labels() {
		if _, given := labels[name]; !given {
			return nil, fmt.Errorf("%s has rules that select by the label %q: give this host's with --label %[3]s=VALUE, or --label %[3]s= if it has none", c.Policy, name, printable(name))
		}
	}
	return labels, nil
}

// unmet says why --require-attested fails the log, if it does.
func (c *verifyCommand) unmet(report *verify.Report, empty program.EmptyFlags) error {
	if !c.RequireAttested {
		return nil
	}
	// Without any of these the log would pass, but not the checks that the caller meant.
	for _, name := range [...]string{"nonce", "policy", "firmware-log", "cmdline", "live"} {
		if slices.Contains(empty, name) {
			return fmt.Errorf("--%s is empty, so it was not checked", name)
		}
	}
	return report.RequireAttested()
}

func isSerious(a verify.Anomaly) bool { return a.Severity.AtLeast(verify.High) }
