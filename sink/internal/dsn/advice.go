package dsn

import (
	"crypto/tls"
	"errors"
	"io"
	"net"

	"github.com/ClickHouse/ch-go"
	"github.com/ClickHouse/clickhouse-go/v2"
	"github.com/ClickHouse/clickhouse-go/v2/lib/column"
)

// ClickHouse's error codes.
const (
	CodeUnknownTable    = 60
	codeUnknownDatabase = 81
	codeUnknownUser     = 192
	codeWrongPassword   = 193
	codeNeedsPassword   = 194
	CodeAccessDenied    = 497
	codeAuthentication  = 516
)

// ErrorCode returns the server's code for an error, or 0 if it is not the server's.
func ErrorCode(err error) int {
	if exception, ok := ch.AsException(err); ok {
		return int(exception.Code)
	}
	if exception, ok := errors.AsType[*clickhouse.Exception](err); ok {
		return int(exception.Code)
	}
	return 0
}

// Advice returns what to append to an error so that it says what to do.
func Advice(err error) string {
	switch ErrorCode(err) {
	case 0:
	case codeUnknownUser, codeWrongPassword, codeNeedsPassword, codeAuthentication:
		return " (check the user and the password)"
	case CodeAccessDenied:
		return " (deploy/clickhouse/grants.sql has the grants that imaflow needs)"
	case codeUnknownDatabase, CodeUnknownTable:
		return " (`imaflow run` creates the views, in the database that its DSN names)"
	default:
		return ""
	}
	if _, ok := errors.AsType[*column.UnsupportedColumnTypeError](err); ok {
		return " (wrap that column in toString or finalizeAggregation)"
	}
	if _, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		return " (give the server's authority with --clickhouse-tls-ca)"
	}
	if _, ok := errors.AsType[tls.RecordHeaderError](err); ok {
		return " (that port does not speak TLS)"
	}
	if _, ok := errors.AsType[*net.OpError](err); ok || errors.Is(err, io.EOF) {
		return " (is ClickHouse running, and is that its native port? A TLS port needs ?secure=true)"
	}
	return ""
}
