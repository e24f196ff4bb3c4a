package kafka_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/imaflow/imaflow/ingest"
	"github.com/imaflow/imaflow/testdata/fixture/servers"
	"github.com/imaflow/imaflow/testdata/fixture/swtpm"
)

// An operator who upgrades has not yet made any new topic, nor granted anything on one.
func TestUpgradeUnderTheReleasedTopicsAndACLs(t *testing.T) {
	servers.NeedApache(t)
	c := startClusterWith(t, filepath.Join(servers.Released(t), "deploy", "kafka"), "processor")
	// The broker has one user, so it also gets the rights of the released agent.
	c.Allow(kmsg.ACLResourceTypeTopic, ingest.TopicLogs, kmsg.ACLOperationWrite)
	c.Allow(kmsg.ACLResourceTypeTopic, ingest.TopicControl, kmsg.ACLOperationRead)
	dsn, host, keys, state := servers.ClickHouse(t), swtpm.Start(t, "sha256"), t.TempDir(), t.TempDir()
	key, err := exec.Command(servers.Binary(t, "imaflow-agent"), "key", "--tpm", host.Socket, "--state", state).Output()
	must(t, err)
	must(t, os.WriteFile(filepath.Join(keys, "h.pem"), key, 0o600))

	processor := c.start("imaflow", "run", "--clickhouse", dsn, "--keys", keys, "--beacon-interval=200ms")
	processor.AwaitLog("partitions assigned")
	// The results of this message need the topics of anomalies and rejections.
	must(t, c.Client().ProduceSync(t.Context(), &kgo.Record{Topic: ingest.TopicLogs, Key: []byte("unusable")}).FirstErr())
	agent := c.start("imaflow-agent", "run", "--once", "--host", "h", "--state", state,
		"--tpm", host.Socket, "--log", host.Log, "--boot-id-file", host.BootIDFile)
	c.checkClean(agent, agent.Wait())
	servers.Await(t, "a fresh host and an anomaly", func() bool {
		answer, _ := exec.Command(servers.Binary(t, "imaflow"), "query", "--clickhouse", dsn, "--json",
			"SELECT host FROM hosts WHERE status = 'attested' AND fresh AND (SELECT count() FROM anomalies WHERE host = 'unusable') > 0").Output()
		return strings.Contains(string(answer), `"h"`)
	})
	if n := strings.Count(processor.Stderr(), ingest.TopicVerdicts); n != 1 {
		t.Errorf("the processor names the topic that it lacks %d times", n)
	}
	// A clean exit says that all was published and committed.
	if code := processor.Stop(syscall.SIGTERM); code != 0 {
		t.Errorf("the processor exits with %d", code)
	}
}
