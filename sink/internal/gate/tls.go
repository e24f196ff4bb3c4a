package gate

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"

	"github.com/imaflow/imaflow/sink/internal/watched"
)

// TLS returns a server's configuration from PEM files, which are read again when they change. The
// certificate's file may hold its key. Clients' certificates are verified if clientCAFile is given.
func TLS(log *slog.Logger, certFile, keyFile, clientCAFile string) (*tls.Config, error) {
	parsePair := func(files ...[]byte) (tls.Certificate, error) { return tls.X509KeyPair(files[0], files[1]) }
	pair, err := watched.Open(log, parsePair, certFile, cmp.Or(keyFile, certFile))
	if err != nil {
		return nil, fmt.Errorf("--tls-cert and --tls-key: %w", err)
	}
	var authorities *watched.Files[*x509.CertPool]
	if clientCAFile != "" {
		if authorities, err = watched.Open(log, parseAuthorities, clientCAFile); err != nil {
			return nil, fmt.Errorf("--client-ca: %w", err)
		}
	}
	return &tls.Config{MinVersion: tls.VersionTLS12, GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) {
		certificate, _ := pair.Get()
		// With no tickets, every connection's certificate is checked against today's authorities.
		config := &tls.Config{MinVersion: tls.VersionTLS12, Certificates: []tls.Certificate{certificate}, SessionTicketsDisabled: true}
		if authorities != nil {
			if pool, current := authorities.Get(); current {
				// Probes have no certificate, and a caller may have a token instead.
				config.ClientCAs, config.ClientAuth = pool, tls.VerifyClientCertIfGiven
			}
		}
		return config, nil
	}}, nil
}

func parseAuthorities(files ...[]byte) (*x509.CertPool, error) {
	pool := x509.NewCertPool()
	if !pool.AppendCertsFromPEM(files[0]) {
		return nil, errors.New("it holds no PEM certificate")
	}
	return pool, nil
}
