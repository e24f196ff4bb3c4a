package health

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"net/http/pprof"
	"strings"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus/promhttp"
)

// Listen serves the metrics and probes on one address and pprof on another, until ctx ends. Either may be empty.
func (h *Monitor) Listen(ctx context.Context, tasks *sync.WaitGroup, metricsAddress, pprofAddress string) error {
	if metricsAddress != "" {
		mux := http.NewServeMux()
		mux.Handle("GET /metrics", promhttp.HandlerFor(h.metrics.Registry, promhttp.HandlerOpts{}))
		mux.Handle("GET /healthz", probe(h.stuck))
		mux.Handle("GET /readyz", probe(h.unready))
		if err := h.serve(ctx, tasks, "metrics", metricsAddress, mux); err != nil {
			return err
		}
	}
	if pprofAddress == "" {
		return nil
	}
	address, err := loopback(pprofAddress)
	if err != nil {
		return err
	}
	mux := http.NewServeMux()
	// There is no /cmdline, because flags can hold passwords.
	mux.HandleFunc("/debug/pprof/", pprof.Index)
	mux.HandleFunc("/debug/pprof/profile", pprof.Profile)
	mux.HandleFunc("/debug/pprof/symbol", pprof.Symbol)
	mux.HandleFunc("/debug/pprof/trace", pprof.Trace)
	return h.serve(ctx, tasks, "pprof", address, mux)
}

func loopback(address string) (string, error) {
	host, port, err := net.SplitHostPort(address)
	if host == "" || host == "localhost" {
		host = "127.0.0.1"
	}
	if err != nil || !net.ParseIP(host).IsLoopback() {
		return "", fmt.Errorf("pprof listens only on loopback, as in 127.0.0.1:6060, not on %q", address)
	}
	return net.JoinHostPort(host, port), nil
}

func probe(faults func() []string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		if found := faults(); len(found) > 0 {
			http.Error(w, strings.Join(found, "\n"), http.StatusServiceUnavailable)
			return
		}
		_, _ = fmt.Fprintln(w, "ok")
	}
}

func (h *Monitor) serve(ctx context.Context, tasks *sync.WaitGroup, what, address string, handler http.Handler) error {
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", address)
	if err != nil {
		return fmt.Errorf("cannot serve %s: %w: give a free address as HOST:PORT or :PORT", what, err)
	}
	h.log.Info("serving "+what, "address", listener.Addr().String())
	server := &http.Server{Handler: handler, ReadHeaderTimeout: 10 * time.Second, IdleTimeout: 5 * time.Minute}
	context.AfterFunc(ctx, func() { _ = server.Close() })
	tasks.Go(func() {
		if err := server.Serve(listener); ctx.Err() == nil {
			h.log.Error("stopped serving "+what, "error", err)
		}
	})
	return nil
}
