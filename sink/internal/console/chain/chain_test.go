package chain

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/imaflow/imaflow/sink/internal/console/read"
	"github.com/imaflow/imaflow/testdata/fixture"
)

var now = time.Date(2026, 1, 1, 12, 0, 0, 0, time.UTC)

func provenHost() *read.Host {
	quoted := now.Add(-time.Minute)
	return &read.Host{
		Verdict: read.Verdict{Verdict: "trusted", ValidUntil: quoted.Add(5 * time.Minute), Checked: []string{"devices", "boot", "files"}},
		Log:     read.Log{Status: "attested", Records: 9, AttestedRecords: 9, LastSeen: quoted, LastQuote: &quoted, Fresh: true, KeySource: "ek"},
		Boot:    read.Boot{BootID: "b", Attested: true},
		Devices: []read.Device{{Attested: true, Certain: true}},
	}
}

func TestALinkIsProvenOnlyWhereTheDataSaysSo(t *testing.T) {
	doubt := func(change func(*read.Host)) func(*read.Host) {
		return func(h *read.Host) { h.Verdict.Verdict = "unknown"; change(h) }
	}
	found := func(class, kind, severity, state string) func(*read.Host) {
		return func(h *read.Host) {
			h.Findings = []read.Finding{{Class: class, Kind: kind, Severity: severity, State: state}}
			if h.Findings[0].Serious() && state == "open" {
				h.Verdict.Verdict = "unknown"
			}
		}
	}
	// A letter for each of key, quote, boot, devices and files: proven, failed or not checked.
	for name, c := range map[string]struct {
		change func(*read.Host)
		want   string
	}{
		"all is well":         {func(*read.Host) {}, "ppppp"},
		"never reported":      {func(h *read.Host) { *h = read.Host{} }, "nnnnn"},
		"key of first use":    {func(h *read.Host) { h.Log.KeySource = "first-use" }, "npppp"},
		"key never used":      {doubt(func(h *read.Host) { h.Log.LastQuote = nil }), "nnnnn"},
		"plain nonce":         {doubt(func(h *read.Host) { h.Log.Fresh = false }), "pnnnn"},
		"expired":             {doubt(func(h *read.Host) { h.Verdict.ValidUntil = now }), "pnnnn"},
		"silent":              {doubt(func(h *read.Host) { h.Log.Status = "silent" }), "pnnnn"},
		"broken":              {doubt(func(h *read.Host) { h.Log.Status = "broken" }), "pfnnn"},
		"unquoted new boot":   {doubt(func(h *read.Host) { h.Log.PendingBootID = "c" }), "pnnnn"},
		"log started anew":    {doubt(func(h *read.Host) { h.Log.AttestedRecords = 0 }), "pnnnn"},
		"old quote, new talk": {doubt(func(h *read.Host) { h.Log.LastQuote = new(now.Add(-6 * time.Minute)) }), "pnnnn"},
		"nothing judged":      {func(h *read.Host) { h.Verdict.Checked = nil }, "ppnnn"},
		"policy replaced":     {doubt(func(*read.Host) {}), "ppnnn"},
		"boot not attested":   {func(h *read.Host) { h.Boot.Attested = false }, "ppnpp"},
		"no device":           {func(h *read.Host) { h.Devices = nil }, "pppnp"},
		"device changing":     {func(h *read.Host) { h.Devices[0].Pending = true }, "pppnp"},
		"device not attested": {func(h *read.Host) { h.Devices[0].Attested = false }, "pppnp"},
		"live status differs": {func(h *read.Host) { h.Devices[0].LiveState = "differs" }, "pppnp"},
		"a live fault":        {func(h *read.Host) { h.Devices[0].LiveFaults = []string{"degraded"} }, "pppnp"},
		"findings not read":   {func(h *read.Host) { h.Verdict.OpenFindings = 1 }, "ppnnn"},
		"forged quote":        {found("tamper", "quote_invalid", "critical", "open"), "pfnnn"},
		"breach":              {found("policy", "file_denied", "critical", "open"), "ppppf"},
		"waived breach":       {found("policy", "weak_cipher", "high", "waived"), "pppfp"},
		"waived tampering":    {found("tamper", "pcr_mismatch", "critical", "waived"), "pfnnn"},
		"loss of coverage":    {found("coverage", "table_incomplete", "warning", "open"), "pppnp"},
		"a usual violation":   {found("coverage", "violation", "warning", "open"), "ppppp"},
		"a newer kind":        {found("coverage", "not_yet_invented", "warning", "open"), "pnnnn"},
	} {
		h, got := provenHost(), ""
		c.change(h)
		for _, link := range Of(h, now) {
			got += string(link.State[0])
		}
		if got != c.want {
			t.Errorf("%s: %s, want %s", name, got, c.want)
		}
	}
}

// The engine keeps these internal, so the test reads its source.
func TestTheEnginesWordsAreKnown(t *testing.T) {
	source := func(path string) string {
		text, err := os.ReadFile(filepath.Join(fixture.Root(), path))
		if err != nil {
			t.Fatal(err)
		}
		return string(text)
	}
	listed := regexp.MustCompile(`\{"(\w+)", Class`).FindAllStringSubmatch(source("verify/internal/anomaly/kinds.go"), -1)
	for _, match := range listed {
		if _, ok := kinds[match[1]]; !ok {
			t.Errorf("give %s a part and a title in kinds.go", match[1])
		}
	}
	if len(listed) == 0 || !strings.Contains(source("verify/internal/finding/report.go"), `"`+standsForTheRest) {
		t.Error("the engine's source has changed its form")
	}
}
