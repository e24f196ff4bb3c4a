package alerts

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"
)

const (
	postTimeout = 10 * time.Second
	// maxComplaint is how much of a refusal is logged.
	maxComplaint = 256
	alertName    = "ImaflowAnomaly"
)

// Alertmanager says where Forward delivers. Only URLs is required.
type Alertmanager struct {
	// URLs name the members of one cluster. Each gets every alert, and one that accepts it is enough.
	URLs []string
	// Password goes with the user name in each URL.
	Password string
	TLS      *tls.Config
	// Group is the consumer group that remembers what was delivered.
	// The default, "imaflow-alerts", takes the cluster's TopicPrefix before it.
	Group string
	// Lifetime is how long an alert fires after its delivery, an hour by default.
	Lifetime time.Duration
	// Resolve also follows the verdict topic. An alert then fires for as long as its finding is open,
	// and ends when that is resolved or waived, or its host is retired.
	Resolve bool
}

// postableAlert is an alert in Alertmanager's API v2.
type postableAlert struct {
	Labels      map[string]string `json:"labels"`
	Annotations map[string]string `json:"annotations"`
	StartsAt    time.Time         `json:"startsAt"`
	EndsAt      time.Time         `json:"endsAt"`
}

type poster struct {
	client    *http.Client
	endpoints []*url.URL
	lifetime  time.Duration
	log       *slog.Logger
	// group is set if alerts are to be resolved.
	group string
}

func newPoster(to Alertmanager, log *slog.Logger) (*poster, error) {
	p := &poster{lifetime: cmp.Or(to.Lifetime, time.Hour), log: log, client: &http.Client{
		Timeout:   postTimeout,
		Transport: &http.Transport{Proxy: http.ProxyFromEnvironment, TLSClientConfig: to.TLS},
		// A redirect can turn the POST into a GET, whose success delivers nothing.
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}
	if p.lifetime < time.Minute {
		return nil, fmt.Errorf("an alert that lives for %s can end before Alertmanager sends it: give at least 1m", p.lifetime)
	}
	if len(to.URLs) == 0 {
		return nil, errors.New("no Alertmanager URL")
	}
	for i, text := range to.URLs {
		base, err := url.Parse(strings.TrimSpace(text))
		if err != nil || base.Scheme != "http" && base.Scheme != "https" || base.Hostname() == "" {
			// The text can hold a password.
			return nil, fmt.Errorf("the Alertmanager URL number %d is not like http://HOST:9093", i+1)
		}
		if to.Password != "" {
			if base.User == nil {
				return nil, errors.New("an Alertmanager password needs a user, as in https://USER@HOST:9093")
			}
			base.User = url.UserPassword(base.User.Username(), to.Password)
		}
		base.Path = strings.TrimSuffix(base.Path, "/api/v2/alerts")
		p.endpoints = append(p.endpoints, base.JoinPath("api/v2/alerts"))
	}
	return p, nil
}

// deliver returns the alerts as Alertmanager took them.
func (p *poster) deliver(ctx context.Context, alerts []Alert) (postable []postableAlert, err error) {
	err = p.send(ctx, func() []postableAlert {
		postable = postable[:0]
		for _, alert := range alerts {
			postable = append(postable, p.convert(alert, time.Now()))
		}
		return postable
	})
	return postable, err
}

// send gives up on no answer: every alert it is given is valid, so a refusal is a fault of the set-up.
func (p *poster) send(ctx context.Context, alerts func() []postableAlert) error {
	return retry(ctx, p.log, "deliver to Alertmanager", func() error {
		body, err := json.Marshal(alerts())
		if err != nil {
			return final{err}
		}
		failures := make([]error, len(p.endpoints))
		var posts sync.WaitGroup
		for i, endpoint := range p.endpoints {
			posts.Go(func() { failures[i] = p.post(ctx, endpoint, body) })
		}
		posts.Wait()
		if err = errors.Join(failures...); err != nil && slices.Contains(failures, nil) {
			p.log.Warn("delivered to only some Alertmanagers", "error", err)
			return nil
		}
		return err
	})
}

func (p *poster) convert(a Alert, now time.Time) postableAlert {
	var details strings.Builder
	for _, name := range slices.Sorted(maps.Keys(a.Details)) {
		fmt.Fprintf(&details, "%s: %s\n", name, a.Details[name])
	}
	// Alertmanager refuses a start after the end, and takes the end for a missing start.
	start := a.Time
	if start.After(now) || start.Unix() <= 0 {
		start = now
	}
	postable := postableAlert{
		// The id makes each anomaly an alert of its own, and a repeated delivery the same alert.
		Labels: map[string]string{
			"alertname": alertName, "id": a.ID, "class": a.Class, "kind": a.Kind,
			"severity": string(a.Severity), "host": a.Host, "device": a.Device,
		},
		Annotations: map[string]string{
			"summary": a.Kind + " on " + a.Host, "description": a.Message, "details": details.String(),
			"boot_id": a.BootID, "record": strconv.FormatUint(a.Record, 10), "attested": strconv.FormatBool(a.Attested),
		},
		// Counted from now, so that an alert which waited out an outage does not arrive resolved.
		StartsAt: start.UTC(), EndsAt: now.Add(p.lifetime).UTC(),
	}
	if notes := postable.Annotations; p.group != "" {
		notes[findingNote], notes[publishedNote], notes[groupNote] = a.Finding, a.published.UTC().Format(time.RFC3339Nano), p.group
	}
	return postable
}

func (p *poster) post(ctx context.Context, endpoint *url.URL, body []byte) error {
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, endpoint.String(), bytes.NewReader(body))
	if err != nil {
		return err
	}
	request.Header.Set("Content-Type", "application/json")
	response, err := p.client.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	answer, _ := io.ReadAll(io.LimitReader(response.Body, maxComplaint))
	// A page is the answer of a login form or of another server.
	if response.StatusCode/100 != 2 || len(answer) > 0 && strings.HasPrefix(response.Header.Get("Content-Type"), "text/html") {
		return fmt.Errorf("%s answered %s: %q", endpoint.Redacted(), response.Status, answer)
	}
	return nil
}
