package topic

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"syscall"

	"github.com/segmentio/kafka-go"
)

// Explain adds to an error of Kafka's what to do about it, where that is known.
func Explain(err error) error {
	var advice string
	switch {
	case errors.Is(err, kafka.UnknownTopicOrPartition):
		advice = "imaflow run creates the topics"
	case errors.Is(err, kafka.SASLAuthenticationFailed), errors.Is(err, kafka.UnsupportedSASLMechanism), errors.Is(err, kafka.IllegalSASLState):
		advice = "check the SASL mechanism, user and password, or the token"
	case errors.As(err, new(*tls.CertificateVerificationError)):
		advice = "check the CA certificate and the server name"
	case errors.As(err, new(tls.RecordHeaderError)):
		advice = "check that the TLS and SASL settings match the broker's"
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF), errors.Is(err, syscall.ECONNRESET):
		advice = "the broker hung up: it may be restarting, or else check that the TLS and SASL settings match the broker's"
	case errors.As(err, new(*net.OpError)), errors.Is(err, context.DeadlineExceeded):
		advice = "check the address, and that the broker is up"
	default:
		return err
	}
	return fmt.Errorf("%w (%s)", err, advice)
}
