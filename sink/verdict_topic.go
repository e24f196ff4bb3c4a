package sink

import (
	"context"
	"strconv"

	"github.com/segmentio/kafka-go"

	"github.com/imaflow/imaflow/sink/internal/jsonvalue"
	"github.com/imaflow/imaflow/verify"
)

// The headers of a message on the verdict topic.
const (
	// HeaderHostVersion is the host's version in decimal. Of two messages, the higher is the newer.
	HeaderHostVersion = "host-version"
	// HeaderVerdict repeats the verdict. A tombstone's is "unknown".
	HeaderVerdict = "verdict"
)

const maxVerdictBytes = 512 << 10

// VerdictTopic collects verdicts and publishes them to Kafka, keyed by host.
// It serves one goroutine at a time.
type VerdictTopic struct{ queue topicQueue }

// NewVerdictTopic is like NewAnomalyTopic.
func NewVerdictTopic(brokers []string, transport kafka.RoundTripper, topic string) *VerdictTopic {
	return &VerdictTopic{newTopicQueue(brokers, transport, topic)}
}

// Verdict adds the verdict of a host with that version to the next flush, or a tombstone if it is withdrawn.
func (t *VerdictTopic) Verdict(v *verify.Verdict, version uint64) {
	m := kafka.Message{Key: []byte(v.Host), Headers: []kafka.Header{
		{Key: HeaderHostVersion, Value: strconv.AppendUint(nil, version, 10)},
		{Key: HeaderVerdict, Value: []byte(v.Verdict)},
	}}
	if !v.Withdrawn() {
		m.Value = verdictJSON(v)
	}
	t.queue.add(m)
}

// verdictJSON leaves out the least of the findings if the broker would refuse them all.
func verdictJSON(v *verify.Verdict) []byte {
	message := struct {
		verify.Verdict
		Omitted int `json:"findings_omitted,omitempty"`
	}{Verdict: *v}
	for {
		value, err := jsonvalue.Marshal(&message)
		if err != nil {
			panic(err) // It holds only strings, integers and times in range.
		}
		if len(value) <= maxVerdictBytes {
			return value
		}
		if len(message.Findings) == 0 {
			message.Labels = nil
		}
		kept := len(message.Findings) / 2
		message.Findings, message.Omitted = v.Findings[:kept], len(v.Findings)-kept
	}
}

// Size returns how many bytes wait to be flushed.
func (t *VerdictTopic) Size() int { return t.queue.size }

// Flush returns once all in-sync replicas have every verdict. After an error it keeps those that were not acknowledged.
func (t *VerdictTopic) Flush(ctx context.Context) error { return t.queue.flush(ctx, "verdicts") }

// Discard drops whatever was not flushed.
func (t *VerdictTopic) Discard() { t.queue.pending, t.queue.size = nil, 0 }

// Close drops whatever was not flushed, and ends the topic's use.
func (t *VerdictTopic) Close() error { return t.queue.writer.Close() }
