package alerts

import (
	"testing"
	"time"

	"github.com/imaflow/imaflow/ingest/internal/fetch"
	"github.com/imaflow/imaflow/verify"
)

func TestWhatEndsOrRenewsAnAlert(t *testing.T) {
	const (
		open, waived = `{"version":1,"findings":[{"id":"f","state":"open"}]}`, `{"version":1,"findings":[{"id":"f","state":"waived"}]}`
		clean, cut   = `{"version":1,"findings":[]}`, `{"version":1,"findings":[],"findings_omitted":3}`
		tombstone    = ""
		later        = 2 * settleTime
	)
	for name, c := range map[string]struct {
		kind, finding, verdict string
		// Both count from the anomaly.
		published, now time.Duration
		want           string
	}{
		"open":                      {"", "f", open, 0, later, ""},
		"open for long":             {"", "f", open, 0, 40 * time.Minute, "renewed"},
		"resolved":                  {"", "f", clean, time.Second, later, "ended"},
		"waived":                    {"", "f", waived, time.Second, later, "ended"},
		"an older verdict":          {"", "f", clean, -time.Second, later, ""},
		"a verdict that was in air": {"", "f", clean, time.Millisecond, time.Second, ""},
		"findings left out":         {"", "f", cut, time.Second, later, ""},
		"no finding":                {"", "", clean, time.Second, later, ""},
		"no finding, retired":       {"", "", tombstone, time.Second, later, "ended"},
		"reporting while retired":   {retiredHostReporting, "f", tombstone, time.Second, later, ""},
	} {
		start, p := time.Now().Truncate(time.Millisecond), &poster{lifetime: time.Hour, group: "g"}
		r := newResolver(p)
		r.track([]postableAlert{p.convert(Alert{Anomaly: verify.Anomaly{ID: "a", Host: "h", Kind: c.kind, Finding: c.finding}, published: start}, start)})
		r.alerts[idOf(Alert{Anomaly: verify.Anomaly{ID: "a", Host: "h"}})].known = start
		state, err := parseHostState(&fetch.Record{Time: start.Add(c.published).UnixMilli(), Value: []byte(c.verdict)})
		r.board.set("h", state)
		got, now := "", start.Add(c.now)
		for _, a := range r.due(now) {
			got += map[bool]string{true: "renewed", false: "ended"}[a.EndsAt.After(now)]
		}
		if err != nil || got != c.want || len(r.due(now)) > 0 {
			t.Errorf("%s: %q, want %q once: %v", name, got, c.want, err)
		}
	}
}
