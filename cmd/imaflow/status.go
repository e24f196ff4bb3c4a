package main

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/imaflow/imaflow/cmd/internal/program"
	"github.com/imaflow/imaflow/sink"
	"github.com/imaflow/imaflow/verify"
)

func init() {
	register("status", "Say whether a host, or every host, may be trusted now. Exit 0 if so, 1 if not, 2 if it cannot ask.", &statusCommand{})
}

// statusTimeout turns a server that hangs into exit code 2.
const statusTimeout = 30 * time.Second

type statusCommand struct {
	JSON   bool                  `help:"Print one JSON object a host."`
	Label  []string              `sep:"none" placeholder:"NAME=VALUE" help:"Only the hosts with this label. Repeat it to ask for several at once."`
	Server clickhouseServerFlags `embed:""`

	// A pointer, so that a script's empty variable is not taken for the whole fleet.
	Host *string `arg:"" optional:"" help:"A host id. Leave it out for the fleet, the worst first."`
}

func (c *statusCommand) Run(ctx context.Context) error {
	verdicts, err := c.read(ctx)
	if err != nil {
		return serverText(err)
	}
	out := bufio.NewWriterSize(os.Stdout, 64<<10)
	switch {
	case len(verdicts) == 0 && len(c.Label) > 0:
		fmt.Fprintln(os.Stderr, "imaflow: no host has", printable(strings.Join(c.Label, " and ")))
	case len(verdicts) == 0:
		fmt.Fprintln(os.Stderr, "imaflow: there are no hosts: none has reported, and no inventory lists any")
	case c.JSON:
		err = printVerdictsJSON(out, verdicts)
	case c.Host != nil:
		printHostStatus(out, &verdicts[0])
	default:
		err = printFleetStatus(out, verdicts)
	}
	if err := errors.Join(err, out.Flush()); err != nil {
		return err
	}
	// The worst is first.
	if len(verdicts) == 0 || verdicts[0].Verdict != verify.Trusted {
		return program.ErrFindings
	}
	return nil
}

func (c *statusCommand) read(ctx context.Context) ([]verify.Verdict, error) {
	config, err := c.Server.config()
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, statusTimeout)
	defer cancel()
	switch {
	case c.Host == nil:
		return sink.ReadVerdicts(ctx, config, sink.HostFilter{Labels: c.Label})
	case *c.Host == "":
		return nil, errors.New("the host id is empty: leave it out to ask about the fleet")
	case len(c.Label) > 0:
		return nil, errors.New("give a host or --label, not both")
	}
	verdict, err := sink.ReadVerdict(ctx, config, *c.Host)
	return []verify.Verdict{verdict}, err
}

func printVerdictsJSON(w io.Writer, verdicts []verify.Verdict) error {
	encoder := json.NewEncoder(terminalSafeJSON{w})
	for i := range verdicts {
		if err := encoder.Encode(&verdicts[i]); err != nil {
			return err
		}
	}
	return nil
}

func printHostStatus(w io.Writer, v *verify.Verdict) {
	fmt.Fprintf(w, "%s: %s\n%s\n", strings.ToUpper(string(v.Verdict)), printable(v.Host), printable(v.Reason))
	var labels []string
	for _, name := range slices.Sorted(maps.Keys(v.Labels)) {
		labels = append(labels, name+"="+v.Labels[name])
	}
	gap := "\n"
	for _, fact := range [][2]string{
		{"Until", trustedUntil(v)}, {"Checked", strings.Join(v.Checked, ", ")}, {"Boot", v.BootID}, {"Key", v.KeySource}, {"Labels", strings.Join(labels, ", ")},
	} {
		if fact[1] != "" {
			fmt.Fprintf(w, "%s%-8s %s\n", gap, fact[0], printable(fact[1]))
			gap = ""
		}
	}
	if len(v.Findings) > 0 {
		printFindings(w, v.Findings, true)
	}
}

func trustedUntil(v *verify.Verdict) string {
	if v.Verdict != verify.Trusted {
		return ""
	}
	return v.ValidUntil.Format(time.RFC3339)
}

func printFleetStatus(w io.Writer, verdicts []verify.Verdict) error {
	t, hosts := newTable("host", "verdict", "open", "waived", "why"), map[verify.Trust]int{}
	t.numeric[2], t.numeric[3] = true, true
	for i := range verdicts {
		v, why, waived := &verdicts[i], verdicts[i].Reason, 0
		for _, f := range v.Findings {
			if f.State == verify.FindingWaived {
				waived++
			}
		}
		if hosts[v.Verdict]++; v.Verdict == verify.Trusted {
			why = "attested until " + trustedUntil(v)
		}
		t.add(v.Host, string(v.Verdict), strconv.Itoa(len(v.Findings)-waived), strconv.Itoa(waived), why)
	}
	if err := t.flush(w); err != nil {
		return err
	}
	_, err := fmt.Fprintf(w, "\n%s: %d untrusted, %d unknown, %d trusted. `imaflow status HOST` lists a host's findings.\n",
		count(uint64(len(verdicts)), "host"), hosts[verify.Untrusted], hosts[verify.Unknown], hosts[verify.Trusted])
	return err
}
