package sink

import (
	"context"
	"encoding/json"
	"net"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/segmentio/kafka-go"
	"github.com/segmentio/kafka-go/protocol/produce"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/imaflow/imaflow/testdata/fixture/servers"
	"github.com/imaflow/imaflow/verify"
)

// ackChecker fails the test if a produce request asks for less than every replica.
type ackChecker struct {
	kafka.Transport
	t *testing.T
}

func (c *ackChecker) RoundTrip(ctx context.Context, addr net.Addr, request kafka.Request) (kafka.Response, error) {
	if p, ok := request.(*produce.Request); ok && p.Acks != -1 {
		c.t.Errorf("acks = %d", p.Acks)
	}
	return c.Transport.RoundTrip(ctx, addr, request)
}

func TestAnomalyTopic(t *testing.T) {
	const partitions, count = 7, 22
	broker := servers.StartKafka(t, servers.KafkaOptions{Proxy: true})
	broker.CreateTopic("alerts", partitions)
	transport := &ackChecker{t: t}
	defer transport.CloseIdleConnections()
	topic := NewAnomalyTopic([]string{broker.Brokers}, transport, "alerts")
	defer func() { must(t, topic.Close()) }()

	topic.Anomaly(&verify.Anomaly{
		ID: "1", Class: "tamper", Kind: "pcr_mismatch", Severity: verify.Critical, Record: 17, Message: "m",
		Host: "plain", Time: noon.In(time.FixedZone("", 3600)), Stream: 5,
	})
	must(t, topic.Flush(t.Context()))

	long := strings.Repeat("\x01", 2<<20)
	huge := &verify.Anomaly{Host: "huge", Message: long, Device: long, BootID: long, Time: time.Unix(1<<50, 0), Details: map[string]string{}}
	for i := range 100 {
		huge.Details[strconv.Itoa(i)+long[:4096]] = long
	}
	topic.Anomaly(huge)
	for i := range count - 2 {
		topic.Anomaly(&verify.Anomaly{Host: "host-" + strconv.Itoa(i)})
	}
	broker.Proxy.Refuse()
	if size := topic.Size(); topic.Flush(t.Context()) == nil || topic.Size() != size {
		t.Fatalf("a failed flush kept %d of %d bytes", topic.Size(), size)
	}
	broker.Proxy.Heal()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	for topic.Flush(ctx) != nil {
		must(t, ctx.Err())
	}

	client := broker.Client(kgo.ConsumeTopics("alerts"))
	java := kgo.StickyKeyPartitioner(nil).ForTopic("alerts")
	values := map[string]string{}
	for len(values) < count {
		fetches := client.PollFetches(ctx)
		must(t, fetches.Err())
		for _, r := range fetches.Records() {
			values[string(r.Key)] = string(r.Value)
			if want := java.Partition(r, partitions); int(r.Partition) != want || !json.Valid(r.Value) {
				t.Errorf("%s is in partition %d, want valid JSON in %d", r.Key, r.Partition, want)
			}
		}
	}
	const want = `{"version":1,"id":"1","class":"tamper","kind":"pcr_mismatch","severity":"critical","record":17,"message":"m",` +
		`"device":"","attested":false,"details":{},"host":"plain","boot_id":"","time":"2026-01-02T12:00:00Z"}`
	if values["plain"] != want {
		t.Errorf("got  %s\nwant %s", values["plain"], want)
	}
}
