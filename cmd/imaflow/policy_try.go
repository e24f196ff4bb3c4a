package main

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	"github.com/imaflow/imaflow/sink"
	"github.com/imaflow/imaflow/verify"
)

// shownHosts is how many hosts each part of a trial lists without --all-hosts.
const shownHosts = 20

type policyTryCommand struct {
	JSON             bool                  `help:"Print the whole result as one JSON object."`
	AllHosts         bool                  `help:"List every host, not the first 20 of each part."`
	Label            []string              `sep:"none" placeholder:"NAME=VALUE" help:"Only the hosts with this label. Repeat it to ask for several at once."`
	DuplicatesLogged bool                  `help:"The hosts' kernels are built with CONFIG_IMA_DISABLE_HTABLE."`
	Server           clickhouseServerFlags `embed:""`

	File string `arg:"" help:"The new policy."`
}

func (c *policyTryCommand) Help() string {
	return "Judges each host's stored state as the processors would on reading this policy, and writes nothing. Exits 0 whatever would change."
}

func (c *policyTryCommand) Run(ctx context.Context) error {
	if c.File == "" {
		return errors.New("the policy's file name is empty")
	}
	policy, err := loadPolicy(c.File)
	if err != nil {
		return err
	}
	config, err := c.Server.config()
	if err != nil {
		return err
	}
	trial, err := sink.TryPolicy(ctx, config, verify.Config{Policy: policy, DuplicatesLogged: c.DuplicatesLogged}, sink.HostFilter{Labels: c.Label})
	if err != nil {
		return serverText(err)
	}
	for _, name := range trial.UnusedLabels {
		warn("the policy selects by the label %q, which no host has in the processors' inventory", name)
	}
	out := bufio.NewWriter(os.Stdout)
	if c.JSON {
		err = json.NewEncoder(terminalSafeJSON{out}).Encode(trial)
	} else {
		c.print(out, trial)
	}
	return errors.Join(err, out.Flush())
}

// whyUndecided says, for each thing that a trial could not judge, what it lacks.
var whyUndecided = [][2]string{
	{"devices", "a device rule waits for a quote or for its grace period to end, or needs the log for a table that is gone"},
	{"boot", "a boot rule needs the firmware log, which the host would be asked for"},
	{"files", "a file rule needs the whole log, which the host would be asked for"},
	{"log", "no quote has attested the host's log"},
	{"state", "no processor of this release has stored the host's state"},
}

func (c *policyTryCommand) print(w io.Writer, trial *sink.PolicyTrial) {
	var turned, others []sink.HostChange
	undecided := 0
	for _, change := range trial.Changes {
		if len(change.Undecided) > 0 {
			undecided++
		}
		switch {
		case len(change.Opened)+len(change.Closed) == 0:
		case change.Turns():
			turned = append(turned, change)
		default:
			others = append(others, change)
		}
	}
	fmt.Fprintf(w, "%s tried: %d would turn, %d would keep their verdict with other findings, and %d cannot be fully judged.\n",
		count(uint64(trial.Hosts), "host"), len(turned), len(others), undecided)
	c.printChanges(w, turned)
	c.printChanges(w, others)
	for _, why := range whyUndecided {
		var hosts []string
		for _, change := range trial.Changes {
			if slices.Contains(change.Undecided, why[0]) {
				hosts = append(hosts, change.Host)
			}
		}
		if len(hosts) > 0 {
			shown, more := c.cut(len(hosts))
			fmt.Fprintf(w, "\nCannot tell, since %s. These would not be trusted meanwhile:\n  %s\n%s", why[1], printable(strings.Join(hosts[:shown], ", ")), more)
		}
	}
	fmt.Fprintln(w, "\nThis judged each host's tables. Its past operations, and changes yet to come, were not tried. Nothing was written.")
}

// cut returns how many of a list's hosts to show, and a line about the rest.
func (c *policyTryCommand) cut(hosts int) (shown int, more string) {
	if c.AllHosts || hosts <= shownHosts {
		return hosts, ""
	}
	return shownHosts, fmt.Sprintf("  and %d more (--all-hosts lists them)\n", hosts-shownHosts)
}

func (c *policyTryCommand) printChanges(w io.Writer, changes []sink.HostChange) {
	shown, more := c.cut(len(changes))
	for _, change := range changes[:shown] {
		outcome := "stays " + string(change.After)
		if change.Turns() {
			outcome = fmt.Sprintf("%s -> %s", change.Before, change.After)
		}
		fmt.Fprintf(w, "\n%s: %s\n", printable(change.Host), outcome)
		for _, f := range change.Opened {
			fmt.Fprintf(w, "  opens   %s\n          %s\n", printable(findingHeading(&f, 0)), printable(f.Message))
		}
		for _, f := range change.Closed {
			fmt.Fprintf(w, "  closes  %s\n", printable(findingHeading(&f, 0)))
		}
	}
	fmt.Fprint(w, more)
}
