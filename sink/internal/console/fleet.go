package console

import (
	"context"
	"slices"
	"time"

	"github.com/imaflow/imaflow/sink/internal/console/draw"
	"github.com/imaflow/imaflow/sink/internal/console/read"
	"github.com/imaflow/imaflow/verify"
)

const maxCauses = 40

// spanNames are those of read.Spans.
var spanNames = [len(read.Spans)]string{"5m", "1h", "24h", "7d"}

type fleetView struct {
	listView
	Causes     []causeView
	MoreCauses uint64
	// Kinds are the choices of the filter.
	Kinds []string
	Chart chart
}

type causeView struct {
	read.Cause
	Course draw.Course
	Chosen bool
	Link   address
}

// chart is the course of the findings that the filter selects.
type chart struct {
	Serious, Every draw.Course
	Top, Middle    uint64
	Span           string
	Spans          []string
	Start, Halfway time.Time
}

func (c *console) fleet(ctx context.Context, p *page) error {
	p.Title, p.Section = "Fleet", "fleet"
	filter, err := p.Here.filter()
	if err != nil {
		return err
	}
	page, err := p.Here.page()
	if err != nil {
		return err
	}
	span := slices.Index(spanNames[:], p.Here.Get("span"))
	if span < 0 && p.Here.Get("span") != "" {
		return badAddress("The span must be 5m, 1h, 24h or 7d.")
	}
	fleet, err := read.ReadFleet(ctx, c.db, p.Now, filter, page)
	if err != nil {
		return err
	}
	if span < 0 {
		span = fittingSpan(fleet.Causes)
	}
	p.Pulse, p.Fleet = fleet.Pulse, &fleetView{listView: newListView(&fleet.HostList, p.Here, page)}
	p.Fleet.addCauses(fleet.Causes, filter, p.Here, read.Spans[span])
	p.Fleet.Chart.frame(span, p.Now)
	return nil
}

// fittingSpan is the shortest that shows every finding open, up to a day.
func fittingSpan(causes []read.Cause) (span int) {
	for _, cause := range causes {
		for age := range cause.Opened {
			for read.Spans[span] < 24*time.Hour && time.Duration(age)*time.Second >= read.Spans[span] {
				span++
			}
		}
	}
	return span
}

func (v *fleetView) addCauses(causes []read.Cause, filter read.Filter, here address, span time.Duration) {
	if filter.Kind != "" {
		v.Kinds = append(v.Kinds, filter.Kind)
	}
	fits := func(wanted, found string) bool { return wanted == "" || wanted == found }
	for _, cause := range causes {
		selected := fits(filter.Kind, cause.Kind) && fits(filter.Rule, cause.Rule) && fits(filter.Severity, cause.Severity)
		if selected {
			v.Chart.add(cause, span)
		}
		if cause.Hosts+cause.WaivedHosts == 0 {
			continue
		}
		if v.Kinds = append(v.Kinds, cause.Kind); len(v.Causes) == maxCauses {
			v.MoreCauses++
			continue
		}
		view := causeView{
			Cause: cause, Chosen: selected && filter.Kind != "",
			Link: here.FirstPage().With("kind", cause.Kind).With("rule", cause.Rule).With("severity", cause.Severity),
		}
		view.Course.Add(cause, span)
		v.Causes = append(v.Causes, view)
	}
	slices.Sort(v.Kinds)
	v.Kinds = slices.Compact(v.Kinds)
}

func (c *chart) add(cause read.Cause, span time.Duration) {
	if c.Every.Add(cause, span); verify.Severity(cause.Severity).AtLeast(verify.High) {
		c.Serious.Add(cause, span)
	}
}

func (c *chart) frame(span int, now time.Time) {
	c.Span, c.Spans = spanNames[span], spanNames[:]
	c.Start, c.Halfway = now.Add(-read.Spans[span]), now.Add(-read.Spans[span]/2)
	c.Top = draw.Ceiling(c.Every.Peak())
	c.Middle = c.Top / 2
}

// Tick writes a time of the chart's axis.
func (c chart) Tick(t time.Time) string {
	if c.Halfway.Sub(c.Start) > time.Hour {
		return t.Format("Jan 2 15:04")
	}
	return t.Format("15:04")
}
