package agent_test

import (
	"bytes"
	"context"
	"crypto/rand"
	"log/slog"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/segmentio/kafka-go"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/imaflow/imaflow/ingest"
	"github.com/imaflow/imaflow/ingest/agent"
	"github.com/imaflow/imaflow/ingest/internal/control"
	"github.com/imaflow/imaflow/testdata/fixture/servers"
	"github.com/imaflow/imaflow/testdata/fixture/swtpm"
)

// wiretap is a host whose messages are read from the topic, with no processor.
type wiretap struct {
	*swtpm.Host
	t      *testing.T
	config agent.Config
	reader *kgo.Client
}

func newWiretap(t *testing.T) *wiretap {
	host, broker := swtpm.Start(t, "sha256"), servers.StartKafka(t, servers.KafkaOptions{})
	broker.CreateTopic(ingest.TopicLogs, 1)
	broker.CreateTopic(ingest.TopicControl, 1)
	w := &wiretap{Host: host, t: t, reader: broker.Client(kgo.ConsumeTopics(ingest.TopicLogs)), config: agent.Config{
		Cluster: ingest.Cluster{Brokers: []string{broker.Brokers}},
		Host:    "web", TPM: host.Socket, Log: host.Log, BootIDFile: host.BootIDFile, StateDir: t.TempDir(),
		Logger: slog.New(slog.NewTextHandler(t.Output(), nil)),
	}}
	t.Cleanup(w.reader.Close)
	w.ask(func(*control.Publisher, string, string) {})
	return w
}

func (w *wiretap) ask(request func(p *control.Publisher, host, bootID string)) {
	publisher := control.NewPublisher(w.config.Cluster, []byte("secret"))
	request(publisher, w.config.Host, w.BootID)
	check(w.t, publisher.Publish(w.t.Context(), true))
}

// once runs the agent and returns the message that it sent.
func (w *wiretap) once() ingest.Message {
	w.t.Helper()
	check(w.t, agent.Once(w.t.Context(), w.config))
	return w.next()
}

func (w *wiretap) next() (m ingest.Message) {
	w.t.Helper()
	ctx, cancel := context.WithTimeout(w.t.Context(), patience)
	defer cancel()
	fetches := w.reader.PollRecords(ctx, 1)
	check(w.t, fetches.Err())
	record := fetches.Records()[0]
	var headers []kafka.Header
	for _, h := range record.Headers {
		headers = append(headers, kafka.Header(h))
	}
	check(w.t, m.Unmarshal(record.Key, record.Value, headers))
	check(w.t, m.Unpack())
	return m
}

func TestTheBootIsSentOnceAndWhenAsked(t *testing.T) {
	w, dir := newWiretap(t), t.TempDir()
	log, cmdline := bytes.Repeat([]byte("event "), 5000), []byte("ro quiet\n")
	w.config.FirmwareLog, w.config.CmdlineFile = filepath.Join(dir, "log"), filepath.Join(dir, "cmdline")
	w.config.ResendInterval = time.Nanosecond
	check(t, os.WriteFile(w.config.FirmwareLog, log, 0o600))
	check(t, os.WriteFile(w.config.CmdlineFile, cmdline, 0o600))
	expect := func(when string, sent bool) {
		t.Helper()
		m := w.once()
		if m.Quote == nil || bytes.Equal(m.FirmwareLog, log) != sent || bytes.Equal(m.Cmdline, cmdline) != sent {
			t.Errorf("%s: a log of %d bytes and the command line %q", when, len(m.FirmwareLog), m.Cmdline)
		}
	}
	expect("at first", true)
	expect("after a restart", false)
	w.ask((*control.Publisher).Resend)
	expect("with a resend", true)
	expect("after the resend", false)
	w.ask((*control.Publisher).WantFirmwareLog)
	expect("when asked", true)
	w.Reboot()
	expect("in the next boot", true)
	expect("later in that boot", false)

	log = make([]byte, 1<<20)
	_, _ = rand.Read(log[1:])
	check(t, os.WriteFile(w.config.FirmwareLog, log, 0o600))
	w.Reboot()
	if m := w.once(); m.Quote == nil || len(m.Records) == 0 || m.FirmwareLog != nil {
		t.Error("a firmware log over the limit holds up the IMA log")
	}
}
