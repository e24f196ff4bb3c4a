package processor

import (
	"bytes"
	"crypto/rand"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/klauspost/compress/zstd"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/imaflow/imaflow/ingest"
	"github.com/imaflow/imaflow/ingest/processor/internal/suspect"
	"github.com/imaflow/imaflow/verify"
)

func header(record *kgo.Record, name string) string {
	for _, h := range record.Headers {
		if h.Key == name {
			return string(h.Value)
		}
	}
	return ""
}

func TestUnusableMessagesAreKeptWholeAndThePartitionMovesOn(t *testing.T) {
	s := newSite(t, 1, 2)
	s.store.forged = map[string][]byte{"damaged": {1}}
	s.start()
	encoder, err := zstd.NewWriter(nil)
	check(t, err)
	log := s.hosts[1].Next().Records
	reasons := []string{"host id", "boot-id", "size limit", "record", "banks", "pcr-values", "checkpoint"}
	var sent []*kgo.Record
	for _, m := range []*ingest.Message{
		{BootID: "b", FirstRecord: 1, Records: log},
		{Host: "no-boot", FirstRecord: 1, Records: log},
		{Host: "bomb", BootID: "b", FirstRecord: 1, Records: encoder.EncodeAll(make([]byte, 1<<28), nil)},
		{Host: "cut", BootID: "b", FirstRecord: 1, Records: log[:len(log)-1]},
		{Host: "banks", BootID: "b", FirstRecord: 1, Records: log, Banks: []byte("md5")},
		{Host: "values", BootID: "b", FirstRecord: 1, Records: log, PCRValues: []byte("sha256:0=xy")},
		{Host: "damaged", BootID: "b", FirstRecord: 1, Records: log},
	} {
		sent = append(sent, toRecord(0, m))
	}
	s.produce(sent...)
	good := s.hosts[0].Next()
	good.Records = encoder.EncodeAll(good.Records, nil)
	s.awaitAttested(s.hosts[0], s.send(0, good))
	s.awaitFindings("no-boot malformed_batch", "bomb malformed_batch", "cut malformed_batch", "banks malformed_batch", "values malformed_batch")

	rejected := s.consume(ingest.TopicRejected, len(sent))
	slices.SortFunc(rejected, func(a, b *kgo.Record) int {
		return strings.Compare(header(a, "rejected-offset"), header(b, "rejected-offset"))
	})
	for i, want := range sent {
		got := rejected[i]
		if !bytes.Equal(got.Key, want.Key) || !bytes.Equal(got.Value, want.Value) ||
			fmt.Sprint(got.Headers[:len(want.Headers)]) != fmt.Sprint(want.Headers) {
			t.Errorf("the message of %q was changed", want.Key)
		}
		if reason := header(got, "rejected-reason"); !strings.Contains(reason, reasons[i]) {
			t.Errorf("%q: the reason is %q, want %q in it", want.Key, reason, reasons[i])
		}
	}
}

func TestAMessageTooLargeForTheRejectedTopicGoesInParts(t *testing.T) {
	s := newSite(t, 1, 0)
	s.broker.CreateTopic(ingest.TopicRejected, 1, "max.message.bytes", "30000")
	s.start()
	value := make([]byte, 100_000)
	_, _ = rand.Read(value)
	s.produce(&kgo.Record{Topic: ingest.TopicLogs, Value: value})
	s.produce(&kgo.Record{Topic: ingest.TopicLogs, Key: value, Value: []byte("small")})

	records := s.consume(ingest.TopicRejected, 5)
	var joined []byte
	for _, part := range records[:4] {
		if got, want := header(part, "rejected-part"), fmt.Sprintf("%d-%d/100000", len(joined), len(joined)+len(part.Value)); got != want {
			t.Errorf("part %q, want %q", got, want)
		}
		joined = append(joined, part.Value...)
	}
	if !bytes.Equal(joined, value) {
		t.Error("the parts do not make the value")
	}
	if last := records[4]; string(last.Value) != "small" || header(last, "rejected-omits") == "" {
		t.Errorf("the message with a huge key became %+v", last)
	}
}

func TestAPanicCostsOnlyItsMessage(t *testing.T) {
	s := newSite(t, 1, 8)
	once, always := s.hosts[0], s.hosts[1]
	firstBoot := once.BootID()
	s.store.before = func(e *verify.Event) {
		if e.BootID == firstBoot && e.Record == 3 || e.Host == always.ID {
			panic("a bug")
		}
	}
	lengths := make([]uint64, len(s.hosts))
	for i, host := range s.hosts {
		lengths[i] = s.send(0, host.Next())
	}
	s.start()
	for i, host := range s.hosts[2:] {
		s.awaitAttested(host, lengths[i+2])
	}
	s.awaitFindings(once.ID+" malformed_batch", always.ID+" malformed_batch")

	once.Reboot()
	s.awaitAttested(once, s.send(0, once.Next()))
	for range 2 * suspect.MaxStrikes {
		always.Reboot()
		s.send(0, always.Next())
	}
	s.awaitAttested(once, s.send(0, once.Next()))
	rejected := s.consume(ingest.TopicRejected, 2+2*suspect.MaxStrikes)
	if reason := header(rejected[len(rejected)-1], "rejected-reason"); reason != suspect.ErrQuarantined.Error() {
		t.Errorf("a host can restart its worker without end: its last message was rejected with %q", reason)
	}
}
