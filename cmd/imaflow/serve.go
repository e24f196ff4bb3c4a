package main

import (
	"cmp"
	"context"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/imaflow/imaflow/cmd/internal/flags"
	"github.com/imaflow/imaflow/sink/serve"
)

func init() {
	register("serve", "Serve verdicts over HTTP, and the console.", &serveCommand{})
}

type serveCommand struct {
	Listen     string `placeholder:"[HOST]:PORT" help:"Where to listen (default: 127.0.0.1:8080). Off loopback, it needs --token-file or --client-ca."`
	SigningKey string `placeholder:"FILE" help:"PEM keys. The first private one signs attestation results, and all are published."`

	Server clickhouseServerFlags `embed:""`

	TokenFile string   `group:"Access" placeholder:"FILE" help:"Bearer tokens, one a line. In a browser, give one as the password."`
	TLSCert   string   `group:"Access" name:"tls-cert" placeholder:"FILE" help:"PEM certificate chain. Turns TLS on."`
	TLSKey    string   `group:"Access" name:"tls-key" placeholder:"FILE" help:"PEM key of that certificate, unless its file holds it."`
	ClientCA  string   `group:"Access" name:"client-ca" placeholder:"FILE" help:"PEM authorities. Any client with a certificate from one is let in."`
	AllowHost []string `group:"Access" placeholder:"NAME" help:"Names besides localhost that the Host header may have, as behind a proxy."`

	RateLimit    float64       `group:"Limits" default:"1000" help:"Requests a second for each token or certificate, and for each address without one."`
	QueryTimeout time.Duration `group:"Limits" default:"10s" help:"How long a request waits for ClickHouse before it gets 503."`

	Log flags.Log `embed:""`
}

func (c *serveCommand) Run(ctx context.Context) error {
	// Changed files are noticed unasked, so a service manager's reload has nothing to do.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGHUP)
	database, err := c.Server.config()
	if err != nil {
		return err
	}
	log := c.Log.Logger()
	server, err := serve.Start(serve.Config{
		Database: database, Listen: cmp.Or(c.Listen, "127.0.0.1:8080"), SigningKeyFile: c.SigningKey,
		TokenFile: c.TokenFile, CertFile: c.TLSCert, KeyFile: c.TLSKey, ClientCAFile: c.ClientCA, AllowedHosts: c.AllowHost,
		Rate: c.RateLimit, Timeout: c.QueryTimeout, Logger: log,
	})
	if err != nil {
		return err
	}
	log.Info("serving", "url", server.URL(), "clickhouse", database, "signed", c.SigningKey != "")
	select {
	case <-ctx.Done():
	case <-server.Done():
	}
	return server.Close()
}
