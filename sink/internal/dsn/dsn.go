// Package dsn turns a ClickHouse DSN into connections, and their errors into advice.
package dsn

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"strconv"
	"strings"
	"time"

	"github.com/ClickHouse/ch-go"
	"github.com/ClickHouse/clickhouse-go/v2"

	"github.com/imaflow/imaflow/sink/internal/native"
)

const (
	dialTimeout      = 10 * time.Second
	statementTimeout = time.Minute
	dsnForm          = "clickhouse://[user[:password]@]host[:port][/database][?secure=true]"
)

// Describe returns the servers and the database, and no secret.
func Describe(o *clickhouse.Options) string { return strings.Join(o.Addr, ",") + "/" + o.Auth.Database }

// Parse reads a DSN. A password or a TLS configuration, if given, overrides the DSN's.
func Parse(text, password string, secure *tls.Config) (*clickhouse.Options, error) {
	dsn := strings.TrimSpace(text)
	scheme, rest, found := strings.Cut(dsn, "://")
	if !found {
		dsn, rest = "clickhouse://"+dsn, dsn
	} else if scheme = strings.ToLower(scheme); scheme == "http" || scheme == "https" {
		return nil, fmt.Errorf("the ClickHouse DSN asks for HTTP: use the native port (9000, or 9440 with TLS), as in %s", dsnForm)
	}
	// No error quotes the DSN: where it is malformed, any part of it may be the password.
	const hint = "; percent-encode any of / ? # @ % in the password"
	if end := strings.IndexAny(rest, "/?#"); end >= 0 && strings.Contains(rest[end:], "@") {
		return nil, errors.New("the ClickHouse DSN has an @ after its host" + hint)
	}
	malformed := errors.New("the ClickHouse DSN is not of the form " + dsnForm + hint)
	o, err := clickhouse.ParseDSN(dsn)
	if err != nil {
		if option, ok := strings.CutPrefix(err.Error(), "clickhouse [dsn parse]:"); ok {
			return nil, errors.New("the ClickHouse DSN has a bad option: " + strings.TrimSpace(option))
		}
		return nil, malformed
	}
	o.Auth.Database = cmp.Or(o.Auth.Database, "default")
	o.Auth.Password = cmp.Or(password, o.Auth.Password)
	o.DialTimeout = cmp.Or(o.DialTimeout, dialTimeout)
	if secure != nil {
		merged := secure.Clone()
		if o.TLS != nil {
			merged.ServerName = cmp.Or(merged.ServerName, o.TLS.ServerName)
			merged.InsecureSkipVerify = merged.InsecureSkipVerify || o.TLS.InsecureSkipVerify
		}
		o.TLS = merged
	}
	port := "9000"
	if o.TLS != nil {
		port = "9440"
	}
	for i, address := range o.Addr {
		if _, given, err := net.SplitHostPort(address); err != nil {
			o.Addr[i] = net.JoinHostPort(strings.Trim(address, "[]"), port)
		} else if _, err := strconv.ParseUint(given, 10, 16); err != nil {
			return nil, malformed
		}
	}
	return o, nil
}

// NewConn returns a connection for the processor's own reads and writes. The DSN's settings
// override those given.
func NewConn(o *clickhouse.Options, first ...ch.Setting) *native.Conn {
	options := ch.Options{
		Database: o.Auth.Database, User: o.Auth.Username, Password: o.Auth.Password, ClientName: "imaflow",
		TLS: o.TLS, DialTimeout: o.DialTimeout, HandshakeTimeout: o.DialTimeout,
		Settings: append([]ch.Setting{{Key: "send_profile_events", Value: "0"}}, first...),
	}
	for key, value := range o.Settings {
		options.Settings = append(options.Settings, ch.Setting{Key: key, Value: fmt.Sprint(value), Important: true})
	}
	// Last, so that it wins: offsets are committed on the strength of an insert's answer.
	options.Settings = append(options.Settings, ch.SettingInt("async_insert", 0))
	if o.Compression != nil {
		switch o.Compression.Method {
		case clickhouse.CompressionLZ4, clickhouse.CompressionLZ4HC:
			options.Compression = ch.CompressionLZ4
		case clickhouse.CompressionZSTD:
			options.Compression = ch.CompressionZSTD
		default:
		}
	}
	return &native.Conn{Options: options, Addresses: o.Addr, Timeout: cmp.Or(o.ReadTimeout, statementTimeout)}
}
