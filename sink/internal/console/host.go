package console

import (
	"cmp"
	"context"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/imaflow/imaflow/sink/internal/console/chain"
	"github.com/imaflow/imaflow/sink/internal/console/draw"
	"github.com/imaflow/imaflow/sink/internal/console/read"
	"github.com/imaflow/imaflow/sink/internal/console/timeline"
	"github.com/imaflow/imaflow/verify"
)

type hostView struct {
	*read.Host
	ID       string
	Chain    []chain.Link
	Stacks   []draw.Stack
	Timeline []timeline.Entry
	now      time.Time
}

func (c *console) host(ctx context.Context, p *page) error {
	id := p.Here.Get("id")
	if p.Title, p.Section = visible(id), "fleet"; id == "" {
		return badAddress("It names no host.")
	}
	h, err := read.ReadHost(ctx, c.db, p.Now, id)
	if err != nil {
		return err
	}
	if p.Pulse = h.Pulse; h.Verdict.Host == "" {
		if h.Log.Status == "" {
			return &problem{http.StatusNotFound, "No such host", "“" + visible(id) + "” has never reported and is not in the inventory, so its verdict is unknown."}
		}
		h.Verdict = read.Verdict{Verdict: string(verify.Unknown), Reason: "The host has been retired, or is no longer listed. This is its history."}
	}
	links := chain.Of(h, p.Now)
	p.Host = &hostView{Host: h, ID: id, Chain: links[:], Stacks: draw.Stacks(h.Devices), Timeline: timeline.Of(h), now: p.Now}
	return nil
}

// WaiveCommand returns the command that waives a finding.
func (v *hostView) WaiveCommand(f read.Finding) string {
	words := []string{"imaflow waive --reason 'WHY' --for 24h"}
	if strings.HasPrefix(v.ID, "-") {
		words = append(words, "--")
	}
	return strings.Join(append(words, shellWord(v.ID), shellWord(f.ID)), " ")
}

// A mark is what is said of a device, in a word or two. Tone is "good", "doubt" or "bad".
type mark struct{ Text, Tone string }

// ProofMark says how well the log shows a device.
func (v *hostView) ProofMark(d read.Device) mark {
	switch {
	case !d.Attested:
		return mark{"not attested", "doubt"}
	case d.Pending:
		return mark{"change awaits a quote", "doubt"}
	case !d.Certain:
		return mark{"attested, uncertain", "doubt"}
	case v.Chain[chain.Quote].State != chain.Proven:
		return mark{"attested in the past", "doubt"}
	default:
		return mark{"attested, certain", "good"}
	}
}

// liveOldAfter is three of an agent's intervals between reports of live status.
const liveOldAfter = 15 * time.Minute

// LiveMark says what the host last reported of a device. That is not attested, so it is never good.
func (v *hostView) LiveMark(d read.Device) mark {
	m := liveMark(d)
	if d.LiveTime != nil && v.now.Sub(*d.LiveTime) > liveOldAfter {
		// Nothing is raised when a host stops reporting.
		m.Text, m.Tone = "live "+roughly(v.now.Sub(*d.LiveTime))+" ago"+strings.TrimPrefix(m.Text, "live"), cmp.Or(m.Tone, "doubt")
	}
	return m
}

func liveMark(d read.Device) mark {
	switch {
	case len(d.LiveFaults) > 0:
		return mark{"live: " + strings.ReplaceAll(strings.Join(d.LiveFaults, ", "), "_", " "), "bad"}
	case d.LiveState == "differs":
		return mark{"live: differs", "bad"}
	case d.LiveState == "":
		return mark{"no live status", ""}
	case d.LiveState == "agrees":
		return mark{"live: agrees", ""}
	default:
		return mark{"live: " + d.LiveState, "doubt"}
	}
}

// Flagged reports whether an unresolved finding names the device.
func (v *hostView) Flagged(d read.Device) bool {
	return d.Name != "" && slices.ContainsFunc(v.Findings, func(f read.Finding) bool { return f.Device == d.Name })
}

// DevicesCut reports whether the host may have more devices than were read.
func (v *hostView) DevicesCut() bool { return len(v.Devices) == read.MaxDevices }

// EventsCut reports whether the boot may have more events than were read.
func (v *hostView) EventsCut() bool { return len(v.Events) == read.MaxEvents }

// FilesCut reports whether more files may have failed than were read.
func (v *hostView) FilesCut() bool { return len(v.FileFailures) == read.MaxFileFailures }
