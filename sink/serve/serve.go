// Package serve answers "may I trust this host now?" over HTTP, and serves the console. A server keeps
// no state and only reads ClickHouse, so any number can run.
package serve

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"time"

	"github.com/imaflow/imaflow/sink/internal/api"
	"github.com/imaflow/imaflow/sink/internal/dsn"
	"github.com/imaflow/imaflow/sink/internal/gate"
	"github.com/imaflow/imaflow/sink/internal/reader"
)

const (
	// Questions about one host have connections of their own, so that no page or listing can hold them up.
	hostConnections  = 16
	fleetConnections = 16

	maxHeaderBytes = 16 << 10
	readTimeout    = 10 * time.Second
	// writeTimeout starts once the time allowed for ClickHouse has run out.
	writeTimeout = 30 * time.Second
	idleTimeout  = 2 * time.Minute
	drainTimeout = 5 * time.Second
)

// Server is a running server.
type Server struct {
	url             string
	http            *http.Server
	hostDB, fleetDB *reader.DB
	stopped         chan struct{}
	err             error
}

// Start returns once the server listens. It does not wait for ClickHouse: until that answers, the
// server says 503.
func Start(config Config) (*Server, error) {
	config.setDefaults()
	s := &Server{stopped: make(chan struct{})}
	if err := s.start(&config); err != nil {
		return nil, errors.Join(err, s.closeDatabase())
	}
	return s, nil
}

func (s *Server) start(c *Config) error {
	address, err := c.check()
	if err != nil {
		return err
	}
	guard, err := c.openGate(address.IP.IsLoopback())
	if err != nil {
		return err
	}
	keys, err := c.openKeys()
	if err != nil {
		return err
	}
	if err := s.openDatabase(c); err != nil {
		return err
	}
	listener, err := s.listen(c, address)
	if err != nil {
		return err
	}
	s.http = &http.Server{
		Handler: api.New(api.Config{
			HostDB: s.hostDB, FleetDB: s.fleetDB, Keys: keys, Gate: guard, Pages: pages(s.fleetDB, c.Logger), Logger: c.Logger,
		}),
		MaxHeaderBytes: maxHeaderBytes, DisableGeneralOptionsHandler: true,
		ReadTimeout: readTimeout, WriteTimeout: c.Timeout + writeTimeout, IdleTimeout: idleTimeout,
		ErrorLog: log.New(serverLog{c.Logger}, "", 0),
	}
	go func() {
		defer close(s.stopped)
		if err := s.http.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
			s.err = err
		}
	}()
	return nil
}

// serverLog takes what net/http reports.
type serverLog struct{ *slog.Logger }

func (l serverLog) Write(line []byte) (int, error) {
	// Any stranger can fail a handshake, so that must not fill the log.
	if text := strings.TrimSpace(string(line)); strings.Contains(text, "TLS handshake error") {
		l.Debug(text)
	} else {
		l.Error(text)
	}
	return len(line), nil
}

func (s *Server) openDatabase(c *Config) error {
	options, err := dsn.Parse(c.Database.DSN, c.Database.Password, c.Database.TLS)
	if err != nil {
		return err
	}
	// A connection whose request has given up is not held for much longer.
	options.ReadTimeout = c.Timeout + time.Second
	if s.hostDB, err = reader.Open(options, hostConnections); err == nil {
		s.fleetDB, err = reader.Open(options, fleetConnections)
	}
	return err
}

func (s *Server) closeDatabase() (err error) {
	for _, db := range []*reader.DB{s.hostDB, s.fleetDB} {
		if db != nil {
			err = errors.Join(err, db.Close())
		}
	}
	return err
}

func (s *Server) listen(c *Config, address *net.TCPAddr) (_ net.Listener, err error) {
	var secure *tls.Config
	if c.CertFile != "" {
		if secure, err = gate.TLS(c.Logger, c.CertFile, c.KeyFile, c.ClientCAFile); err != nil {
			return nil, err
		}
	}
	listener, err := net.ListenTCP("tcp", address)
	if err != nil {
		return nil, fmt.Errorf("--listen: %w", err)
	}
	if secure != nil {
		s.url = "https://" + listener.Addr().String()
		return tls.NewListener(listener, secure), nil
	}
	if !address.IP.IsLoopback() {
		c.Logger.Warn("tokens and answers cross the network in the clear: give --tls-cert, unless a proxy encrypts them")
	}
	s.url = "http://" + listener.Addr().String()
	return listener, nil
}

// URL returns the server's scheme and address.
func (s *Server) URL() string { return s.url }

// Done is closed when the server has stopped accepting requests. If that was a failure, Close returns it.
func (s *Server) Done() <-chan struct{} { return s.stopped }

// Close gives the requests in progress a few seconds, and stops the server.
func (s *Server) Close() error {
	ctx, cancel := context.WithTimeout(context.Background(), drainTimeout)
	defer cancel()
	if s.http.Shutdown(ctx) != nil {
		_ = s.http.Close() // It can only repeat the listener's error.
	}
	<-s.stopped
	return errors.Join(s.err, s.closeDatabase())
}
