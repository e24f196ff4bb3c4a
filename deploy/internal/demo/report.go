package demo

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	"github.com/imaflow/imaflow/bench"
	"github.com/imaflow/imaflow/ingest"
	"github.com/imaflow/imaflow/sink"
	"github.com/imaflow/imaflow/verify"
)

const (
	reportWidth = 100

	summarySQL = `SELECT if(host LIKE 'real-%', host, 'simulated') AS source, status, count() AS hosts,
		sum(records) AS logged, sum(attested_records) AS attested FROM hosts GROUP BY ALL ORDER BY ALL`
)

func (d *demo) report(ctx context.Context, w io.Writer, fleet *fleet, findings []verify.Anomaly) error {
	var out bytes.Buffer
	fmt.Fprintf(&out, "\n%d logs captured from real kernels and %d simulated hosts went through Kafka and the processor.\n",
		len(captureHosts), simulatedHosts)
	fmt.Fprintf(&out, "%d of the simulated hosts were given a fault, which the processor was not told about.\n", len(fleet.planted))
	fmt.Fprintf(&out, "\nFINDINGS, read from the topic %s\n\n", ingest.TopicAnomalies)
	missed := d.printFindings(&out, fleet, findings)

	if d.ClickHouse == nil {
		fmt.Fprintf(&out, "\nEvery event, device and host is in %s, one JSON object a line.\n", d.FormatText(d.jsonLines.Name()))
	} else if err := d.printAnswers(ctx, &out, fleet); err != nil {
		return err
	}
	if _, err := out.WriteTo(w); err != nil || len(missed) == 0 {
		return err
	}
	return fmt.Errorf("these planted faults were not found: %s", strings.Join(missed, ", "))
}

// printFindings prints what the topic holds. The plan only labels it, and names what is missing.
func (d *demo) printFindings(out *bytes.Buffer, fleet *fleet, findings []verify.Anomaly) (missed []string) {
	slices.SortFunc(findings, func(a, b verify.Anomaly) int {
		switch {
		case a.Severity == b.Severity:
			return cmp.Or(cmp.Compare(a.Host, b.Host), cmp.Compare(a.Record, b.Record))
		case a.Severity.AtLeast(b.Severity):
			return -1
		default:
			return 1
		}
	})
	found := map[string]bool{}
	for _, a := range findings {
		label := ""
		if fault, ok := fleet.planted[a.Host]; ok && fault.Kind() == a.Kind {
			found[a.Host], label = true, "planted: "+fault.String()
		}
		head := fmt.Sprintf("  %-8s  %-15s  %-24s  %s", a.Severity, d.FormatText(a.Host), a.Kind, label)
		what, _, _ := strings.Cut(d.FormatText(a.Message), ". ")
		fmt.Fprintf(out, "%s\n%s\n", strings.TrimRight(head, " "), wrapped("            ", strings.TrimSuffix(what, ".")+"."))
	}
	for host, fault := range fleet.planted {
		if !found[host] {
			missed = append(missed, fmt.Sprintf("%v on %s", fault, host))
		}
	}
	fmt.Fprintf(out, "\n  %d of %d planted faults found.\n", len(found), len(fleet.planted))
	return missed
}

func wrapped(indent, text string) string {
	lines := []string{indent}
	for word := range strings.FieldsSeq(text) {
		switch last := &lines[len(lines)-1]; {
		case *last == indent:
			*last += word
		case len(*last)+1+len(word) <= reportWidth:
			*last += " " + word
		default:
			lines = append(lines, indent+word)
		}
	}
	return strings.Join(lines, "\n")
}

func (d *demo) printAnswers(ctx context.Context, out *bytes.Buffer, fleet *fleet) error {
	fmt.Fprintln(out, "\nANSWERS, read from ClickHouse")
	host := fleet.hostWith(bench.Unencrypted)
	for _, q := range []struct {
		title, query string
		params       map[string]string
	}{
		{"How many records does a TPM vouch for?", summarySQL, nil},
		{"Which image does each root run?  (imaflow query root-digests)", "root-digests", nil},
		{"Which kernel command lines?  (imaflow query cmdlines)", "cmdlines", nil},
		{"What ran that we did not ship?  (imaflow query unknown-files)", "unknown-files", nil},
		{"Which ciphers are in use?  (imaflow query ciphers)", "ciphers", nil},
		{"What has no encryption beneath it?  (imaflow query unencrypted host=" + host + ")", "unencrypted", map[string]string{"host": host}},
	} {
		var text strings.Builder
		rows, err := sink.Query(ctx, d.Database(), q.query, q.params)
		if err != nil {
			return err
		}
		if err := errors.Join(d.PrintRows(&text, rows), rows.Close()); err != nil {
			return err
		}
		fmt.Fprintf(out, "\n  %s\n", q.title)
		for line := range strings.Lines(text.String()) {
			out.WriteString("    " + line)
		}
	}
	return nil
}

// invite prints commands to try. They get the servers' addresses from a file, which keeps the
// password off the screen, and find this very program on PATH wherever it was built.
func (d *demo) invite(w io.Writer, fleet *fleet) error {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	env := fmt.Sprintf("export DEMO=%s IMAFLOW_BROKERS=%s\nimaflow() { %s \"$@\"; }\nC=\"$DEMO\"/%s/tcb-mixed-6.12\n",
		shellQuote(d.dir), d.Cluster.Brokers[0], shellQuote(self), capturesName)
	commands := []string{". " + shellQuote(d.path("env"))}
	if d.ClickHouse != nil {
		env += "export IMAFLOW_CLICKHOUSE=" + shellQuote(d.ClickHouse.DSN()) + "\n"
		commands = append(commands,
			"imaflow status "+fleet.turning.ID,
			"imaflow query",
			"imaflow query not-attested",
			"imaflow query device-history host="+fleet.hostWith(bench.CryptToLinear)+" name=swap",
			`imaflow query "SELECT name, attested, certain FROM devices WHERE host = 'real-lvm-luks' AND present"`)
	}
	commands = append(commands, `imaflow verify --key "$C/ak.pem" --quote "$C/quote.msg" --signature "$C/quote.sig" \`,
		`  --pcr-values "$C/pcrs.json" "$C/binary_runtime_measurements"`)
	if err := os.WriteFile(d.path("env"), []byte(env), 0o600); err != nil {
		return err
	}
	console := "."
	if d.consoleURL != "" {
		console = ", with the console at " + d.consoleURL
	}
	_, err = fmt.Fprintf(w, "\nTRY IT in another terminal\n\n  %s\n\nThe servers are up%s\nCtrl-C stops them and deletes their data.\n",
		strings.Join(commands, "\n  "), console)
	return err
}

func shellQuote(s string) string {
	if strings.Trim(s, "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789/._-") == "" {
		return s
	}
	return "'" + strings.ReplaceAll(s, "'", `'\''`) + "'"
}
