package connect

import (
	"context"
	"fmt"
	"net"
	"strconv"

	"github.com/segmentio/kafka-go/protocol"
	"github.com/segmentio/kafka-go/protocol/apiversions"
	"github.com/segmentio/kafka-go/sasl"
)

// link is a connection to a broker, on which this package makes requests of its own.
type link struct {
	net.Conn
	broker   sasl.Metadata
	clientID string
	versions map[protocol.ApiKey]int16
}

func (l *link) askVersions(ctx context.Context) error {
	answer, err := ask[*apiversions.Response](ctx, l, new(apiversions.Request))
	if err != nil {
		return err
	}
	l.versions = make(map[protocol.ApiKey]int16)
	for _, api := range answer.ApiKeys {
		key := protocol.ApiKey(api.ApiKey)
		if key == protocol.SaslHandshake || key == protocol.SaslAuthenticate {
			l.versions[key] = key.SelectVersion(api.MinVersion, api.MaxVersion)
		}
	}
	return nil
}

// ask makes one request. No other may be under way. The link is closed if ctx ends first.
func ask[Answer protocol.Message](ctx context.Context, l *link, request protocol.Message) (answer Answer, err error) {
	stop := context.AfterFunc(ctx, func() { _ = l.Close() })
	message, err := protocol.RoundTrip(l.Conn, l.versions[request.ApiKey()], 0, l.clientID, request)
	if !stop() {
		return answer, fmt.Errorf("the broker %s does not answer: %w", net.JoinHostPort(l.broker.Host, strconv.Itoa(l.broker.Port)), ctx.Err())
	}
	answer, _ = message.(Answer)
	return answer, err
}
