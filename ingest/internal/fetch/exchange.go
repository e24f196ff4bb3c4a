package fetch

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/segmentio/kafka-go"
	"github.com/segmentio/kafka-go/protocol"
	"github.com/twmb/franz-go/pkg/kmsg"
)

const (
	// maxResponse is far above any batch that a broker is set to accept.
	maxResponse = 256 << 20
	// correlationID is one that kafka-go, which counts up from 1 on each connection, does not use.
	correlationID = 0
)

var (
	errUnsupported = errors.New("the broker does not know this kind of request")
	errUnnamed     = errors.New("the broker's answer does not name the partition")
)

// rawCall is a request that kafka-go carries but does not decode.
type rawCall struct {
	request  kmsg.Request
	clientID string
	buffer   []byte
	// unsupported is set in place of an exchange, because an error would close the connection.
	unsupported bool
}

// leaderCall goes to a partition's leader.
type leaderCall struct {
	rawCall
	topic     string
	partition int32
}

var (
	_ protocol.BrokerMessage = (*leaderCall)(nil)
	_ protocol.RawExchanger  = (*rawCall)(nil)
)

// exchange decodes the answer into response, which borrows from the buffer returned.
func (c Client) exchange(ctx context.Context, partition int32, request kmsg.Request, response kmsg.Response, buffer []byte) ([]byte, error) {
	call := &leaderCall{rawCall{request: request, buffer: buffer}, c.Topic, partition}
	return c.roundTrip(ctx, call, &call.rawCall, response)
}

// roundTrip sends routed, which is call with its destination.
func (c Client) roundTrip(ctx context.Context, routed protocol.Message, call *rawCall, response kmsg.Response) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, c.Kafka.Timeout)
	defer cancel()
	if transport, ok := c.Kafka.Transport.(*kafka.Transport); ok {
		call.clientID = transport.ClientID
	}
	if _, err := c.Kafka.Transport.RoundTrip(ctx, c.Kafka.Addr, routed); err != nil {
		return nil, err
	}
	if call.unsupported {
		return nil, errUnsupported
	}
	response.SetVersion(call.request.GetVersion())
	return call.buffer, response.ReadFrom(call.buffer)
}

func (c *rawCall) ApiKey() protocol.ApiKey { return protocol.ApiKey(c.request.Key()) } //nolint:revive // kafka-go's name

func (c *leaderCall) Broker(cluster protocol.Cluster) (protocol.Broker, error) {
	partition, ok := cluster.Topics[c.topic].Partitions[c.partition]
	if !ok {
		return protocol.Broker{}, protocol.NewErrNoPartition(c.topic, c.partition)
	}
	broker, ok := cluster.Brokers[partition.Leader]
	if !ok {
		return protocol.Broker{}, protocol.NewErrNoLeader(c.topic, c.partition)
	}
	return broker, nil
}

// Required takes the version that kafka-go agreed with the broker, short of those whose
// answers have another header. A request that kafka-go does not know comes with its version set.
func (c *rawCall) Required(versions map[protocol.ApiKey]int16) bool {
	version, supported := versions[c.ApiKey()]
	c.unsupported = !supported || c.ApiKey() == protocol.OffsetForLeaderEpoch && versions[protocol.Fetch] < fetchVersionWithEpochs
	c.request.SetVersion(max(version, c.request.GetVersion()))
	for c.request.IsFlexible() {
		c.request.SetVersion(c.request.GetVersion() - 1)
	}
	return true
}

func (c *rawCall) RawExchange(conn io.ReadWriter) (protocol.Message, error) {
	if c.unsupported {
		return c, nil
	}
	formatter := kmsg.NewRequestFormatter(kmsg.FormatterClientID(c.clientID))
	if _, err := conn.Write(formatter.AppendRequest(c.buffer[:0], c.request, correlationID)); err != nil {
		return nil, err
	}
	var header [8]byte
	if _, err := io.ReadFull(conn, header[:]); err != nil {
		return nil, err
	}
	size, id := int64(binary.BigEndian.Uint32(header[:]))-4, binary.BigEndian.Uint32(header[4:])
	if size < 0 || size > maxResponse || id != correlationID {
		return nil, fmt.Errorf("the broker sent %d bytes for request %d; the limit is %d", size, id, maxResponse)
	}
	c.buffer = slices.Grow(c.buffer[:0], int(size))[:size]
	if _, err := io.ReadFull(conn, c.buffer); err != nil {
		return nil, err
	}
	return c, nil
}
