package console

import (
	"fmt"
	"net/http"
	"net/url"
	"time"

	"github.com/imaflow/imaflow/sink/internal/console/read"
)

const (
	refreshEvery = 15 * time.Second
	// quietAfter is three of an agent's usual quote intervals.
	quietAfter = 3 * time.Minute
)

// page is what the layout shows. One of its bodies is set.
type page struct {
	Title string
	// Section is the entry of the menu that the page belongs to.
	Section string
	Now     time.Time
	Here    address
	Pulse   read.Pulse

	Fleet    *fleetView
	Host     *hostView
	Rollouts *rolloutsView
	Running  *runningView
	Problem  *problem
}

func newPage(u *url.URL, now time.Time) (*page, error) {
	here, err := parseAddress(u)
	return &page{Now: now.UTC(), Here: here}, err
}

// Paused reports whether the reader has asked that the page stay as it is.
func (p *page) Paused() bool { return p.Here.Get("refresh") == "off" }

// RefreshSeconds is 0 for a page that does not refresh itself.
func (p *page) RefreshSeconds() int {
	if p.Paused() || p.Problem != nil && p.Problem.Status == http.StatusBadRequest {
		return 0
	}
	return int(refreshEvery / time.Second)
}

// Quiet reports whether nothing has been stored for so long that the pipeline has probably stopped.
func (p *page) Quiet() bool {
	return p.Pulse.LastHeard != nil && p.Now.Sub(*p.Pulse.LastHeard) > quietAfter
}

// Ago says how long before the page a time was.
func (p *page) Ago(t time.Time) string {
	if age := p.Now.Sub(t); age >= time.Second {
		return roughly(age) + " ago"
	}
	return "just now"
}

// Until says how long after the page a time is.
func (p *page) Until(t time.Time) string { return roughly(t.Sub(p.Now)) }

// Badge returns a verdict with the time that it has left, after which the page's script withdraws it.
func (p *page) Badge(v read.Verdict) badge {
	if !v.Trusted() {
		return badge{Verdict: v.Verdict}
	}
	return badge{v.Verdict, max(v.ValidUntil.Sub(p.Now).Milliseconds(), 1)}
}

type badge struct {
	Verdict    string
	MillisLeft int64
}

func roughly(d time.Duration) string {
	const day = 24 * time.Hour
	switch {
	case d < time.Minute:
		return fmt.Sprintf("%d s", max(d, 0)/time.Second)
	case d < 2*time.Hour:
		return fmt.Sprintf("%d min", d/time.Minute)
	case d < 2*day:
		return fmt.Sprintf("%d h", d/time.Hour)
	default:
		return fmt.Sprintf("%d days", d/day)
	}
}
