//go:build linux

package e2e

import (
	"testing"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/imaflow/imaflow/testdata/fixture/servers"
)

var codecs = map[string]kgo.CompressionCodec{
	"none": kgo.NoCompression(), "gzip": kgo.GzipCompression(), "snappy": kgo.SnappyCompression(),
	"lz4": kgo.Lz4Compression(), "zstd": kgo.ZstdCompression(),
}

// A trial enrols hosts that all send one capture, and expects all of it attested with no alarm.
type trial struct {
	*testing.T
	site    *site
	capture capture
	hosts   []string
}

func newTrial(t *testing.T, s *site) *trial {
	return &trial{T: t, site: s, capture: loadCapture(t, "big-tables-6.12")}
}

func (t *trial) messages(host string) []message {
	t.site.enrol(t, host, t.capture.Read(t, "ak.pem"))
	t.hosts = append(t.hosts, host)
	return t.capture.untidy(host, t.capture.binary, true)
}

// poison would break its host's stream, if it were read.
func (t *trial) poison(host string) message {
	return t.capture.cut(host, t.capture.binary[1:], 0, 20).with(t.capture.lastQuote())
}

func (t *trial) finish() {
	t.Helper()
	t.site.settle(t)
	hosts, alerts := t.site.hosts(t), t.site.alerts(t)
	for _, host := range t.hosts {
		hosts.wantAttested(t, host, len(t.capture.binary))
		if alarms := alerts[host].alarms(); alarms != "" {
			t.Errorf("%s raised %s", host, alarms)
		}
	}
}

func kafkaCodecs(t *testing.T, s *site) {
	trial := newTrial(t, s)
	for name, codec := range codecs {
		client := s.broker.Client(kgo.ProducerBatchCompression(codec))
		check(t, client.ProduceSync(t.Context(), kafkaRecords(trial.messages("franz-"+name))...).FirstErr())
		client.Close()
		s.kcat(t, trial.messages("librdkafka-"+name), "-X", "compression.codec="+name)
	}
	trial.finish()
}

func transactions(t *testing.T, s *site) {
	const host = "transactional"
	trial, client := newTrial(t, s), s.broker.Client(kgo.TransactionalID(host))
	defer client.Close()
	transact := func(end kgo.TransactionEndTry, messages ...message) {
		check(t, client.BeginTransaction())
		check(t, client.ProduceSync(t.Context(), kafkaRecords(messages)...).FirstErr())
		check(t, client.EndTransaction(t.Context(), end))
	}
	messages := trial.messages(host)
	transact(kgo.TryAbort, trial.poison(host))
	transact(kgo.TryCommit, messages[:2]...)
	transact(kgo.TryAbort, batch(host, trial.capture.bootID, 1000))
	transact(kgo.TryCommit, messages[2:]...)
	transact(kgo.TryAbort, batch(host, trial.capture.bootID, 1000))
	trial.finish()
}

func javaProducer(t *testing.T, s *site) {
	servers.NeedApache(t)
	trial := newTrial(t, s)
	var batches []servers.JavaBatch
	add := func(codec string, end servers.Ending, messages ...message) {
		next := servers.JavaBatch{Codec: codec, Transaction: end}
		for _, m := range messages {
			next.Messages = append(next.Messages, servers.Message{Topic: logsTopic, Key: m.host, Value: m.value, Headers: m.headers})
		}
		batches = append(batches, next)
	}
	for codec := range codecs {
		add(codec, "", trial.messages("java-"+codec)...)
	}
	add("lz4", servers.Abort, trial.poison("java-transactional"))
	add("zstd", servers.Commit, trial.messages("java-transactional")...)
	s.broker.JavaProduce(batches...)
	trial.finish()
}
