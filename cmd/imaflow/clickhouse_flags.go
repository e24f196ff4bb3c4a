package main

import (
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/imaflow/imaflow/cmd/internal/flags"
	"github.com/imaflow/imaflow/sink"
)

// clickhouseServerFlags say how to reach ClickHouse.
type clickhouseServerFlags struct {
	DSN          string `group:"ClickHouse" name:"clickhouse" placeholder:"DSN" help:"clickhouse://USER@HOST:9000/DATABASE. Add ?secure=true for TLS."`
	DSNFile      string `group:"ClickHouse" name:"clickhouse-file" placeholder:"FILE" help:"File that holds the DSN."`
	Password     string `group:"ClickHouse" name:"clickhouse-password" placeholder:"TEXT" help:"Password. Other users can see a flag: prefer the variable or a file."`
	PasswordFile string `group:"ClickHouse" name:"clickhouse-password-file" placeholder:"FILE" help:"File that holds the password."`
	TLSCA        string `group:"ClickHouse" name:"clickhouse-tls-ca" placeholder:"FILE" help:"PEM certificates to trust in place of the system's. Implies TLS."`
	TLSCert      string `group:"ClickHouse" name:"clickhouse-tls-cert" placeholder:"FILE" help:"PEM client certificate, for mutual TLS."`
	TLSKey       string `group:"ClickHouse" name:"clickhouse-tls-key" placeholder:"FILE" help:"PEM key of that certificate, unless its file holds it."`
}

func (f *clickhouseServerFlags) config() (config sink.Config, err error) {
	if config.DSN, err = flags.Secret("--clickhouse", f.DSN, f.DSNFile); err != nil {
		return config, err
	}
	if strings.TrimSpace(config.DSN) == "" {
		return config, errors.New("no ClickHouse: give --clickhouse DSN or set IMAFLOW_CLICKHOUSE")
	}
	if config.Password, err = flags.Secret("--clickhouse-password", f.Password, f.PasswordFile); err != nil {
		return config, err
	}
	if f.TLSCA+f.TLSCert+f.TLSKey != "" {
		config.TLS, err = flags.TLS("--clickhouse-tls", f.TLSCA, f.TLSCert, f.TLSKey, "")
	}
	return config, err
}

// clickhouseFlags add what a processor needs to lay the tables out.
type clickhouseFlags struct {
	Server    clickhouseServerFlags `embed:""`
	Cluster   string                `group:"ClickHouse" name:"clickhouse-cluster" placeholder:"NAME" help:"Replicate the tables on every server of this cluster."`
	Retention string                `group:"ClickHouse" placeholder:"90d" help:"Delete events, measurements and anomalies after this many days (d) or hours (h). Left out, the database keeps its setting."`
}

func (f *clickhouseFlags) config() (sink.Config, error) {
	config, err := f.Server.config()
	if err != nil {
		return config, err
	}
	config.Cluster = f.Cluster
	config.Retention, err = parseRetention(f.Retention)
	return config, err
}

// parseRetention takes no "m", which would be minutes to Go and months to many people.
func parseRetention(text string) (time.Duration, error) {
	if text == "" {
		return 0, nil
	}
	unit := map[byte]time.Duration{'d': 24 * time.Hour, 'h': time.Hour}[text[len(text)-1]]
	count, err := strconv.ParseInt(text[:len(text)-1], 10, 64)
	if err != nil || unit == 0 || count < 1 || count > math.MaxInt64/int64(unit) {
		return 0, fmt.Errorf("--retention: %q is not a number of days or hours, such as 90d or 36h", text)
	}
	return time.Duration(count) * unit, nil
}
