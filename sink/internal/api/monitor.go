package api

import (
	"context"
	"net/http"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/imaflow/imaflow/sink/internal/lookup"
)

type metrics struct {
	registry           *prometheus.Registry
	requests, verdicts *prometheus.CounterVec
	seconds            *prometheus.HistogramVec
}

func newMetrics() *metrics {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	with := promauto.With(registry)
	return &metrics{
		registry: registry,
		requests: with.NewCounterVec(prometheus.CounterOpts{
			Name: "imaflow_http_requests_total", Help: "Requests answered, by route and status code.",
		}, []string{"route", "code"}),
		verdicts: with.NewCounterVec(prometheus.CounterOpts{
			Name: "imaflow_http_verdicts_total", Help: "Answers about one host, by verdict.",
		}, []string{"verdict"}),
		seconds: with.NewHistogramVec(prometheus.HistogramOpts{
			Name: "imaflow_http_request_seconds", Help: "Time to answer, by route.", Buckets: prometheus.ExponentialBuckets(0.0025, 2, 13),
		}, []string{"route"}),
	}
}

func (m *metrics) handler() http.Handler {
	return promhttp.HandlerFor(m.registry, promhttp.HandlerOpts{})
}

func (m *metrics) count(route string, next http.Handler) http.Handler {
	label := prometheus.Labels{"route": route}
	// A series that is born at its first failure has no rate.
	m.requests.WithLabelValues(route, "503")
	return promhttp.InstrumentHandlerCounter(m.requests.MustCurryWith(label), promhttp.InstrumentHandlerDuration(m.seconds.MustCurryWith(label), next))
}

const (
	// Anyone may probe, so an outcome stands for a moment: that bounds what strangers can ask of ClickHouse.
	probeInterval = 250 * time.Millisecond
	probeTimeout  = 3 * time.Second
)

type readiness struct {
	sync.Mutex
	probed time.Time
	err    error
}

// ready asks what a caller would, so that a missing view or grant shows too.
func (a *API) ready(w http.ResponseWriter, r *http.Request) {
	a.readiness.Lock()
	if time.Since(a.readiness.probed) > probeInterval {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(r.Context()), min(probeTimeout, a.Gate.Timeout))
		_, a.readiness.err = lookup.Host(ctx, a.HostDB, "readyz")
		a.readiness.probed = time.Now()
		cancel()
	}
	err := a.readiness.err
	a.readiness.Unlock()
	if err != nil {
		a.unavailable(w, r, err)
		return
	}
	sayOK(w, r)
}

func sayOK(w http.ResponseWriter, _ *http.Request) {
	write(w, "text/plain; charset=utf-8", []byte("ok\n"))
}
