// Package connect opens kafka-go's connections for it, to mend two of its faults.
//
// kafka-go tries the next bootstrap broker only when a dial fails, so one that accepts connections
// and never answers can stop a client for good. And it authenticates once, so a broker that limits
// SASL sessions closes each connection in turn. Here a dial ends only when the broker has answered,
// and a connection renews its session between two requests.
package connect

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"math/rand/v2"
	"net"
	"slices"
	"strconv"
	"time"

	"github.com/segmentio/kafka-go"
	"github.com/segmentio/kafka-go/sasl"
)

// AnyBroker is the address to give kafka-go in place of the bootstrap brokers, once its transport
// or dialer has been taken over. It stands for the first of them that answers, and is never resolved.
const AnyBroker = "any-bootstrap-broker:0"

// headStart is how long a bootstrap broker has to answer before the next is tried beside it.
const headStart = 500 * time.Millisecond

// DialFunc opens a network connection.
type DialFunc = func(ctx context.Context, network, address string) (net.Conn, error)

// Client takes over an unused transport, and returns a client that uses it.
func Client(brokers []string, t *kafka.Transport, timeout time.Duration) *kafka.Client {
	t.Dial = newDialer(brokers, t.Dial, t.TLS, t.SASL, t.ClientID).dial
	t.TLS, t.SASL = nil, nil
	return &kafka.Client{Addr: kafka.TCP(AnyBroker), Transport: t, Timeout: timeout}
}

// Group takes over the dialer of a consumer group that is yet to be made.
func Group(config kafka.ConsumerGroupConfig) kafka.ConsumerGroupConfig {
	d := config.Dialer
	d.DialFunc = newDialer(config.Brokers, d.DialFunc, d.TLS, d.SASLMechanism, d.ClientID).dial
	d.TLS, d.SASLMechanism = nil, nil
	config.Brokers = []string{AnyBroker}
	return config
}

type dialer struct {
	bootstrap []string
	open      DialFunc
	tls       *tls.Config
	sasl      sasl.Mechanism
	clientID  string
}

func newDialer(bootstrap []string, open DialFunc, config *tls.Config, mechanism sasl.Mechanism, clientID string) *dialer {
	if open == nil {
		open = new(net.Dialer).DialContext
	}
	return &dialer{bootstrap: bootstrap, open: open, tls: config, sasl: mechanism, clientID: clientID}
}

func (d *dialer) dial(ctx context.Context, _, address string) (net.Conn, error) {
	addresses := []string{address}
	if address == AnyBroker {
		addresses = slices.Clone(d.bootstrap)
		rand.Shuffle(len(addresses), func(i, j int) { addresses[i], addresses[j] = addresses[j], addresses[i] })
	}
	l, err := d.firstToAnswer(ctx, addresses)
	if err != nil {
		return nil, err
	}
	if d.sasl == nil {
		return l.Conn, nil
	}
	s := &session{link: l, mechanism: d.sasl}
	if err := s.authenticate(ctx); err != nil {
		_ = l.Close()
		return nil, err
	}
	return s, nil
}

// firstToAnswer returns the first error if no broker answers.
func (d *dialer) firstToAnswer(ctx context.Context, addresses []string) (*link, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	type outcome struct {
		link *link
		err  error
	}
	outcomes, returned := make(chan outcome), make(chan struct{})
	defer close(returned)
	var failure error
	for pending := 0; pending+len(addresses) > 0; {
		var next <-chan time.Time
		if len(addresses) > 0 {
			go func(address string) {
				l, err := d.greet(ctx, address)
				select {
				case outcomes <- outcome{l, err}:
				case <-returned:
					if err == nil {
						_ = l.Close()
					}
				}
			}(addresses[0])
			addresses, pending, next = addresses[1:], pending+1, time.After(headStart)
		}
		select {
		case <-next:
		case o := <-outcomes:
			if o.err == nil {
				return o.link, nil
			}
			pending, failure = pending-1, cmp.Or(failure, o.err)
		}
	}
	return nil, cmp.Or(failure, errors.New("no brokers are given"))
}

// greet connects to one broker, and asks which versions of the protocol it speaks.
func (d *dialer) greet(ctx context.Context, address string) (*link, error) {
	host, port, err := net.SplitHostPort(address)
	if err != nil {
		host, port = address, "9092" // kafka-go allows an address with no port.
	}
	conn, err := d.open(ctx, "tcp", net.JoinHostPort(host, port))
	if err != nil {
		return nil, err
	}
	if d.tls != nil {
		config := d.tls.Clone()
		config.ServerName = cmp.Or(config.ServerName, host)
		conn = tls.Client(conn, config)
	}
	l := &link{Conn: conn, clientID: d.clientID, broker: sasl.Metadata{Host: host}}
	l.broker.Port, _ = strconv.Atoi(port)
	if err := l.askVersions(ctx); err != nil {
		_ = l.Close()
		return nil, err
	}
	return l, nil
}
