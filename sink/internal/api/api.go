// Package api is the HTTP API: verdicts, plain or signed, and what a monitor asks. It caches no verdict.
package api

import (
	"context"
	_ "embed"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"strings"
	"time"

	"golang.org/x/time/rate"

	"github.com/imaflow/imaflow/sink/internal/ear"
	"github.com/imaflow/imaflow/sink/internal/gate"
	"github.com/imaflow/imaflow/sink/internal/jsonvalue"
	"github.com/imaflow/imaflow/sink/internal/reader"
	"github.com/imaflow/imaflow/sink/internal/watched"
)

//go:embed openapi.json
var description []byte

const verdictPath = "/v1/hosts/{host}/verdict"

// Config gives the API its parts.
type Config struct {
	// HostDB answers for one host, and FleetDB for many.
	HostDB, FleetDB *reader.DB
	// Keys, unless nil, sign answers.
	Keys *watched.Files[*ear.Keys]
	Gate *gate.Gate
	// Pages answers every path that is not the API's.
	Pages  http.Handler
	Logger *slog.Logger
}

// API routes every request of a server.
type API struct {
	Config
	metrics   *metrics
	readiness readiness
	// complaints keeps an outage from filling the log.
	complaints rate.Sometimes

	// routes are by their paths in the OpenAPI description.
	routes         map[string]http.Handler
	missing, pages http.Handler
}

// New returns the handler.
func New(config Config) *API {
	a := &API{Config: config, metrics: newMetrics(), complaints: rate.Sometimes{Interval: 10 * time.Second}}
	private := func(handler http.HandlerFunc) http.Handler { return a.Gate.Private(handler) }
	// What is public says nothing of any host.
	public := func(handler http.HandlerFunc) http.Handler { return a.Gate.Public(handler) }
	a.routes = map[string]http.Handler{
		verdictPath:     private(a.verdict),
		"/v1/hosts":     private(a.list),
		ear.KeysPath:    public(a.publishKeys),
		"/openapi.json": public(func(w http.ResponseWriter, _ *http.Request) { write(w, "application/json", description) }),
		"/healthz":      public(sayOK),
		"/readyz":       public(a.ready),
		"/metrics":      public(a.metrics.handler().ServeHTTP),
	}
	for path, handler := range a.routes {
		a.routes[path] = a.metrics.count(path, handler)
	}
	a.missing = a.metrics.count("other", private(func(w http.ResponseWriter, _ *http.Request) {
		gate.Refuse(w, http.StatusNotFound, "there is no such path: /openapi.json lists them")
	}))
	a.pages = a.metrics.count("console", a.Gate.Private(a.Pages))
	return a
}

// ServeHTTP does its own routing: http.ServeMux would redirect the host "a/../b" to the host "b".
func (a *API) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	path := r.URL.Path
	if hostIn(path) != "" {
		path = verdictPath
	}
	switch handler, ok := a.routes[path]; {
	case ok:
		handler.ServeHTTP(w, r)
	case strings.HasPrefix(path, "/v1/"):
		a.missing.ServeHTTP(w, r)
	default:
		a.pages.ServeHTTP(w, r)
	}
}

// hostIn returns the host id in a verdict's decoded path, or "" for any other path.
func hostIn(path string) string {
	rest, hasPrefix := strings.CutPrefix(path, "/v1/hosts/")
	if host, hasSuffix := strings.CutSuffix(rest, "/verdict"); hasPrefix && hasSuffix {
		return host
	}
	return ""
}

// unavailable answers when ClickHouse has not. The cause goes to the log alone, as it names servers and users.
func (a *API) unavailable(w http.ResponseWriter, r *http.Request, err error) {
	if !errors.Is(r.Context().Err(), context.Canceled) {
		a.complaints.Do(func() { a.Logger.Error("cannot read verdicts, so answering 503", "error", err) })
	}
	gate.Refuse(w, http.StatusServiceUnavailable, "verdicts cannot be read now, so take no host for trusted: the server's log says why")
}

func write(w http.ResponseWriter, mediaType string, body []byte) {
	w.Header().Set("Content-Type", mediaType)
	_, _ = w.Write(body) // It fails only if the caller has gone.
}

func writeJSON[T any](w http.ResponseWriter, mediaType string, value T) {
	body, err := jsonvalue.Marshal(value)
	if err != nil {
		gate.Refuse(w, http.StatusInternalServerError, fmt.Sprint("cannot write the answer: ", err))
		return
	}
	write(w, mediaType, append(body, '\n'))
}
