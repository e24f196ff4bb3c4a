package sink

import (
	"crypto/tls"
	"log/slog"
	"time"

	"github.com/ClickHouse/clickhouse-go/v2"

	"github.com/imaflow/imaflow/sink/internal/dsn"
)

// Config says how to reach ClickHouse and how to lay out its tables. It prints without secrets.
type Config struct {
	// DSN has the form clickhouse://user:password@host:9000/database?secure=true.
	DSN string
	// Password, unless empty, replaces the DSN's.
	Password string
	// TLS, unless nil, turns TLS on and supplies authorities and a client certificate.
	TLS *tls.Config
	// Cluster, unless empty, replicates the tables on every server of that cluster.
	Cluster string
	// Retention is how long events, measurements and anomalies are kept.
	// Zero leaves the database's setting, which at first is for ever.
	Retention time.Duration
	// Logger, unless nil, replaces the default logger.
	Logger *slog.Logger
}

// String returns the servers and the database.
func (c Config) String() string {
	options, err := c.options()
	if err != nil {
		return "(invalid DSN)"
	}
	return describe(options)
}

// GoString is String, so that no format verb prints a secret.
func (c Config) GoString() string { return c.String() }

// LogValue implements slog.LogValuer.
func (c Config) LogValue() slog.Value { return slog.StringValue(c.String()) }

func (c Config) options() (*clickhouse.Options, error) { return dsn.Parse(c.DSN, c.Password, c.TLS) }

// These are shared with the packages that only read.
var (
	describe  = dsn.Describe
	newConn   = dsn.NewConn
	advice    = dsn.Advice
	errorCode = dsn.ErrorCode
)

const (
	codeUnknownTable = dsn.CodeUnknownTable
	codeAccessDenied = dsn.CodeAccessDenied
)
