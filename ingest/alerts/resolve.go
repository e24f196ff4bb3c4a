package alerts

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"sync"
	"time"
)

const (
	resolveInterval = time.Second
	// settleTime is how long an alert waits for a verdict that has its finding. One that was on its
	// way when the anomaly was published can lack it.
	settleTime = 5 * time.Second
	// recallInterval is how often to ask Alertmanager for the alerts that other forwarders delivered.
	recallInterval = time.Minute
	maxRecalled    = 256 << 20

	// These annotations are all that a resolver needs of an alert, besides its labels.
	findingNote, publishedNote, groupNote = "finding", "published", "forwarder"

	retiredHostReporting = "retired_host_reporting"
)

// A firing is an alert that Alertmanager has.
type firing struct {
	postableAlert
	// published is the time of its anomaly's message, and known when the resolver learnt of it.
	published, known time.Time
	seenOpen         bool
}

// A resolver ends the alerts whose findings have closed, and renews those whose findings are open.
// It stores nothing: after a restart the topic has the verdicts, and Alertmanager has the alerts.
type resolver struct {
	poster *poster
	board  board

	mu     sync.Mutex
	alerts map[alertID]*firing
}

func newResolver(p *poster) *resolver {
	return &resolver{poster: p, board: board{hosts: map[string]hostState{}}, alerts: map[alertID]*firing{}}
}

// track takes note of alerts that have been delivered.
func (r *resolver) track(alerts []postableAlert) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, a := range alerts {
		var id Alert
		id.Host, id.ID = a.Labels["host"], a.Labels["id"]
		published, err := time.Parse(time.RFC3339Nano, a.Annotations[publishedNote])
		if err == nil && r.alerts[idOf(id)] == nil {
			r.alerts[idOf(id)] = &firing{postableAlert: a, published: published, known: time.Now()}
		}
	}
}

// run returns when ctx ends, or the verdicts cannot be read.
func (r *resolver) run(ctx context.Context, verdicts *reader) error {
	ctx, fail := context.WithCancelCause(ctx)
	var tasks sync.WaitGroup
	defer tasks.Wait()
	defer fail(nil)
	followed := map[int32]bool{}
	var recalled time.Time
	for ok := true; ok; ok = sleep(ctx, resolveInterval) {
		partitions, _ := verdicts.topic.Leaders(ctx) // The readers report an outage.
		for partition := range partitions {
			if !followed[partition] {
				followed[partition] = true
				tasks.Go(func() { fail(r.board.follow(ctx, verdicts, partition)) })
			}
		}
		if time.Since(recalled) > recallInterval {
			recalled = time.Now()
			r.recall(ctx)
		}
		for some := range slices.Chunk(r.due(time.Now()), deliveryAlerts) {
			if err := r.poster.send(ctx, func() []postableAlert { return some }); err != nil {
				fail(err)
			}
		}
	}
	return context.Cause(ctx)
}

// due returns the alerts to end or renew, and forgets those that have ended.
func (r *resolver) due(now time.Time) (due []postableAlert) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for id, a := range r.alerts {
		host, finding := r.board.state(a.Labels["host"]), a.Annotations[findingNote]
		open := slices.Contains(host.open, finding)
		// A verdict from before the anomaly may be about an earlier opening of its finding.
		speaks := !host.published.Before(a.published)
		a.seenOpen = a.seenOpen || open && speaks
		closed := speaks && !open && !host.partial && (finding != "" || host.retired) && (a.seenOpen || now.Sub(a.known) > settleTime)
		switch {
		case closed && (!host.retired || a.Labels["kind"] != retiredHostReporting):
			a.EndsAt = now.UTC()
			due = append(due, a.postableAlert)
			delete(r.alerts, id)
		case open && a.EndsAt.Sub(now) < r.poster.lifetime/2:
			a.EndsAt = now.Add(r.poster.lifetime).UTC()
			due = append(due, a.postableAlert)
		case now.After(a.EndsAt):
			delete(r.alerts, id)
		}
	}
	return due
}

func (r *resolver) recall(ctx context.Context) {
	for _, endpoint := range r.poster.endpoints {
		alerts, err := r.poster.list(ctx, *endpoint)
		if err != nil && ctx.Err() == nil {
			r.poster.log.Warn("cannot list Alertmanager's alerts, so those from before this start may not end early", "error", err)
		}
		// Deployments can share an Alertmanager, and host ids too.
		r.track(slices.DeleteFunc(alerts, func(a postableAlert) bool { return a.Annotations[groupNote] != r.poster.group }))
	}
}

func (p *poster) list(ctx context.Context, endpoint url.URL) (alerts []postableAlert, err error) {
	endpoint.RawQuery = url.Values{"filter": {`alertname="` + alertName + `"`}}.Encode()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, endpoint.String(), nil)
	if err != nil {
		return nil, err
	}
	response, err := p.client.Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("%s answered %s", endpoint.Redacted(), response.Status)
	}
	if err := json.NewDecoder(io.LimitReader(response.Body, maxRecalled)).Decode(&alerts); err != nil {
		return nil, fmt.Errorf("%s: %w", endpoint.Redacted(), err)
	}
	return alerts, nil
}
