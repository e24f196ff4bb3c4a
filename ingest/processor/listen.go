package processor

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

// listen starts the HTTP servers that were asked for.
func (p *processor) listen(ctx context.Context, tasks *sync.WaitGroup) error {
	if p.Listen != "" {
		mux := http.NewServeMux()
		mux.Handle("GET /metrics", promhttp.HandlerFor(p.metrics.registry, promhttp.HandlerOpts{}))
		mux.Handle("GET /healthz", probe(p.health.stuck))
		mux.Handle("GET /readyz", probe(p.health.unready))
		if err := p.serve(ctx, tasks, "metrics", p.Listen, mux); err != nil {
			return err
		}
	}
	if p.PprofListen == "" {
		return nil
	}
	address, err := loopback(p.PprofListen)
	if err != nil {
		return err
	}
	mux := http.NewServeMux()
	// There is no /cmdline, because flags can hold passwords.
	mux.HandleFunc("/debug/pprof/", pprof.Index)
	mux.HandleFunc("/debug/pprof/profile", pprof.Profile)
	mux.HandleFunc("/debug/pprof/symbol", pprof.Symbol)
	mux.HandleFunc("/debug/pprof/trace", pprof.Trace)
	return p.serve(ctx, tasks, "pprof", address, mux)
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

func (p *processor) serve(ctx context.Context, tasks *sync.WaitGroup, what, address string, handler http.Handler) error {
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", address)
	if err != nil {
		return fmt.Errorf("cannot serve %s: %w: give a free address as HOST:PORT or :PORT", what, err)
	}
	p.log.Info("serving "+what, "address", listener.Addr().String())
	server := &http.Server{Handler: handler, ReadHeaderTimeout: 10 * time.Second, IdleTimeout: 5 * time.Minute}
	context.AfterFunc(ctx, func() { _ = server.Close() })
	tasks.Go(func() {
		if err := server.Serve(listener); ctx.Err() == nil {
			p.log.Error("stopped serving "+what, "error", err)
		}
	})
	return nil
}
