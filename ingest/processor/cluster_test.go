package processor

import (
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/imaflow/imaflow/bench"
	"github.com/imaflow/imaflow/ingest"
	"github.com/imaflow/imaflow/ingest/internal/topic"
)

func (s *site) end(name string) int64 {
	s.t.Helper()
	reader := topic.Open(s.config.Cluster.Brokers, s.config.Cluster.Transport(), name)
	defer reader.Close()
	_, end, err := reader.Bounds(s.t.Context(), 0)
	check(s.t, err)
	return end
}

func TestAShadowReadsLiveLogsAndWritesOnlyItsOwnTopics(t *testing.T) {
	s := newSite(t, 1, 1)
	check(t, CreateTopics(t.Context(), s.config))
	s.config.Cluster.TopicPrefix, s.config.LogsTopic = "shadow.", ingest.TopicLogs
	s.start()
	s.awaitLog("group=shadow.imaflow")
	s.send(0, s.hosts[0].Next())
	s.hosts[0].Next()
	s.send(0, s.hosts[0].Next())
	s.produce(&kgo.Record{Topic: ingest.TopicLogs})
	for _, name := range []string{ingest.TopicAnomalies, ingest.TopicRejected, ingest.TopicControl, ingest.TopicVerdicts} {
		s.consume("shadow."+name, 1)
		if n := s.end(name); n != 0 {
			t.Errorf("the shadow wrote %d messages to %s", n, name)
		}
	}
}

func TestAShadowCannotBeSetUpToTouchTheLiveDeployment(t *testing.T) {
	for _, c := range []struct{ prefix, logs, group, want string }{
		{"", "ima.logs", "", "prefix of its own"},
		{"", "prod.ima.logs", "", "prefix of its own"},
		{"prod.", "prod.ima.logs", "", "prefix of its own"},
		{"shadow.", "ima.logs", "verifiers", "group of its own"},
		{"ima", "ima.logs", "imaflow-2", ""},
		{"prod", "prod.ima.logs", "prod.imaflow", "group of its own"},
		{"shadow.", "ima.anomalies", "", "not a logs topic"},
		{"shadow/", "", "", "letters, digits"},
		{"shadow.", "prod.ima.logs", "imaflow", ""},
	} {
		err := Config{Cluster: ingest.Cluster{TopicPrefix: c.prefix}, LogsTopic: c.logs, Group: c.group}.Check()
		if (err == nil) != (c.want == "") || err != nil && !strings.Contains(err.Error(), c.want) {
			t.Errorf("%+v: got %v", c, err)
		}
	}
}

func TestOurOwnOutageRaisesNoStaleQuotes(t *testing.T) {
	s := newSite(t, 1, 2)
	s.config.Verify.RequireFresh = true
	check(t, CreateTopics(t.Context(), s.config))
	// Beacons stopped 20 minutes ago, and the simulated hosts quote plain nonces.
	now := time.Now()
	for age := 30 * time.Minute; age >= 20*time.Minute; age -= 30 * time.Second {
		s.produce(&kgo.Record{Topic: ingest.TopicControl, Timestamp: now.Add(-age)})
	}
	before, during := s.hosts[0], s.hosts[1]
	for host, age := range map[*bench.Host]time.Duration{before: 22 * time.Minute, during: 10 * time.Minute} {
		record := toRecord(0, toMessage(host.Next()))
		record.Timestamp = now.Add(-age)
		s.produce(record)
	}
	s.start()
	s.awaitMetric("imaflow_messages_total", 2)
	s.await("both hosts", func() bool { return s.store.host(before.ID).Records > 0 && s.store.host(during.ID).Records > 0 })
	s.awaitFindings(before.ID + " quote_stale")
	if got := s.store.host(during.ID); got.AttestedRecords != 0 {
		t.Errorf("a stale quote attested: %+v", got)
	}
}

func TestARebootThatStopsWaitingIsNotWorthAWarning(t *testing.T) {
	s := newSite(t, 2, 2)
	s.config.HandoverTimeout = 200 * time.Millisecond
	slow, host := s.hosts[0], s.hosts[1]
	block, release := s.stall(slow)
	defer release()
	s.start()
	s.awaitAttested(host, s.send(1, host.Next()))
	block(0)
	host.Reboot()
	s.awaitAttested(host, s.send(1, host.Next()))
	if strings.Contains(s.log.String(), "stopped waiting") {
		t.Error("a reboot was logged")
	}
	host.Next()
	s.send(1, host.Next())
	s.awaitLog("stopped waiting")
}
