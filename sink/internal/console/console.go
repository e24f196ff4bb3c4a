// Package console is the read-only web console: the fleet, one host, and rollouts. Pages are
// rendered on the server and need no script. Whoever mounts it authenticates the requests.
package console

import (
	"bytes"
	"context"
	"embed"
	"errors"
	"html/template"
	"log/slog"
	"net/http"
	"time"

	"github.com/imaflow/imaflow/sink/internal/reader"
)

//go:embed templates
var templateFiles embed.FS

const securityPolicy = "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self'; connect-src 'self'; " +
	"form-action 'self'; base-uri 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"

type console struct {
	db        *reader.DB
	logger    *slog.Logger
	templates *template.Template
}

// New returns the handler of every page and asset. Their links are relative, so a proxy may serve
// them under a prefix.
func New(db *reader.DB, logger *slog.Logger) http.Handler {
	c := &console{db: db, logger: logger, templates: parseTemplates()}
	mux := http.NewServeMux()
	mux.Handle("GET /{$}", c.serve(c.fleet))
	mux.Handle("GET /host", c.serve(c.host))
	mux.Handle("GET /rollouts", c.serve(c.rollouts))
	mux.Handle("GET /running", c.serve(c.running))
	mux.HandleFunc("GET /assets/{name}", serveAsset)
	mux.Handle("GET /{other}", c.serve(func(context.Context, *page) error {
		return &problem{http.StatusNotFound, "No such page", "The console has no page at this address."}
	}))
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Security-Policy", securityPolicy)
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("Referrer-Policy", "no-referrer")
		w.Header().Set("Cache-Control", "no-store")
		mux.ServeHTTP(w, r)
	})
}

func parseTemplates() *template.Template {
	return template.Must(template.New("").Funcs(templateFuncs).ParseFS(templateFiles, "templates/*.html"))
}

// A problem is a page that says why there is nothing else to show.
type problem struct {
	Status        int
	Title, Advice string
}

func (p *problem) Error() string { return p.Title }

func badAddress(advice string) *problem {
	return &problem{http.StatusBadRequest, "This address cannot be used", advice}
}

// serve answers with the page that fill prepares.
func (c *console) serve(fill func(context.Context, *page) error) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		p, err := newPage(r.URL, time.Now())
		if err == nil {
			err = fill(r.Context(), p)
		}
		status := http.StatusOK
		if err != nil {
			p.Problem = c.explain(r, err)
			p.Title, status = p.Problem.Title, p.Problem.Status
		}
		var body bytes.Buffer
		if err := c.templates.ExecuteTemplate(&body, "layout.html", p); err != nil {
			c.logger.Error("a page of the console cannot be rendered", "error", err)
			http.Error(w, "This page cannot be rendered.", http.StatusInternalServerError)
			return
		}
		w.Header().Set("Content-Type", "text/html; charset=utf-8")
		w.WriteHeader(status)
		_, _ = body.WriteTo(w) // Only a browser that has left can make it fail.
	})
}

func (c *console) explain(r *http.Request, err error) *problem {
	if p, ok := errors.AsType[*problem](err); ok {
		return p
	}
	if !errors.Is(r.Context().Err(), context.Canceled) {
		c.logger.Warn("the console cannot read ClickHouse", "error", err)
	}
	return &problem{
		http.StatusServiceUnavailable, "ClickHouse is not answering",
		"No verdict can be read, so take every host as unknown. The log of imaflow serve has the error.",
	}
}
