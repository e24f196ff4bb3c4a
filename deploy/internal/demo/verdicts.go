package demo

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/imaflow/imaflow/bench"
	"github.com/imaflow/imaflow/ingest"
	"github.com/imaflow/imaflow/verify"
)

// verdicts holds each host's last message on the topic.
type verdicts map[string]verify.Verdict

func (v verdicts) now(host string) verify.Verdict { return v[host].At(time.Now()) }

// await follows the topic until the host has the verdict that the demo expects of it, or any if want is empty.
func (v verdicts) await(ctx context.Context, link *link, host string, want verify.Trust) error {
	reached := func() bool { return v[host].Host != "" && (want == "" || v.now(host).Verdict == want) }
	if reached() {
		return nil
	}
	err := poll(ctx, func() (bool, error) {
		err := readNew(ctx, link, ingest.TopicVerdicts, func(next verify.Verdict) { v[next.Host] = next })
		return reached(), err
	})
	if err != nil {
		return fmt.Errorf("waiting for %s to be %s; its verdict is %q (%s): %w", host, cmp.Or(want, "judged"), v.now(host).Verdict, v.now(host).Reason, err)
	}
	return nil
}

func (d *demo) showVerdicts(ctx context.Context, w io.Writer, link *link, fleet *fleet) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	latest, wanted := verdicts{}, map[string]verify.Trust{}
	if d.ClickHouse != nil {
		// Only with ClickHouse does a processor look for listed hosts that have never reported.
		wanted[absentHost] = ""
	}
	for _, h := range fleet.simulated.Hosts {
		if _, faulty := fleet.planted[h.ID]; !faulty {
			wanted[h.ID] = verify.Trusted
		}
	}
	for host, want := range wanted {
		if err := latest.await(ctx, link, host, want); err != nil {
			return err
		}
	}
	var out bytes.Buffer
	d.printVerdicts(&out, latest)
	if err := d.turn(ctx, &out, link, latest, fleet.turning); err != nil {
		return err
	}
	_, err := out.WriteTo(w)
	return err
}

func (d *demo) printVerdicts(out *bytes.Buffer, latest verdicts) {
	hosts := map[verify.Trust][]string{}
	for _, host := range slices.Sorted(maps.Keys(latest)) {
		trust := latest.now(host).Verdict
		hosts[trust] = append(hosts[trust], host)
	}
	fmt.Fprintf(out, "\nVERDICTS, read from the topic %s\n\n", ingest.TopicVerdicts)
	for _, trust := range []verify.Trust{verify.Untrusted, verify.Unknown} {
		for _, host := range hosts[trust] {
			fmt.Fprintf(out, "  %-9s  %-15s  %s\n", trust, d.FormatText(host), d.briefReason(latest.now(host)))
		}
	}
	fmt.Fprintf(out, "\n  %d trusted, %d untrusted, %d unknown.\n", len(hosts[verify.Trusted]), len(hosts[verify.Untrusted]), len(hosts[verify.Unknown]))
}

// briefReason names the serious findings, which the report has already spelt out, or else gives the reason.
func (d *demo) briefReason(v verify.Verdict) string {
	var kinds []string
	for _, f := range v.Findings {
		if f.Severity.AtLeast(verify.High) && !slices.Contains(kinds, f.Kind) {
			kinds = append(kinds, f.Kind)
		}
	}
	clause, _, _ := strings.Cut(d.FormatText(v.Reason), ", so ")
	return cmp.Or(strings.Join(kinds, ", "), strings.TrimSuffix(clause, ".")+".")
}

// turn takes a trusted host to untrusted and back. Only a reboot ends a breach that a quote has attested.
func (d *demo) turn(ctx context.Context, out *bytes.Buffer, link *link, latest verdicts, h *bench.Host) error {
	fmt.Fprintf(out, "\nONE HOST, %s, loses its trust and regains it\n\n", h.ID)
	for _, step := range []struct {
		what string
		do   func()
		want verify.Trust
	}{
		{"It runs as shipped.", func() {}, verify.Trusted},
		{"Its encrypted swap is reloaded as linear.", func() { h.Plant(bench.CryptToLinear) }, verify.Untrusted},
		{"It reboots, and its TPM proves that.", h.Reboot, verify.Trusted},
	} {
		step.do()
		if err := link.send(ctx, nextMessage(h)); err != nil {
			return err
		}
		if err := link.awaitProcessor(ctx); err != nil {
			return err
		}
		if err := latest.await(ctx, link, h.ID, step.want); err != nil {
			return err
		}
		v := latest.now(h.ID)
		line := fmt.Sprintf("  %-42s  %s", step.what, v.Verdict)
		if v.Verdict != verify.Trusted {
			line += ": " + d.briefReason(v)
		}
		fmt.Fprintln(out, line)
	}
	return nil
}
