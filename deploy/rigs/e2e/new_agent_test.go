//go:build linux

package e2e

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/imaflow/imaflow/decode/live"
	"github.com/imaflow/imaflow/testdata/fixture/servers"
)

// Agents may be upgraded before the processors, and a processor may be rolled back.
func TestAReleasedProcessorAttestsTheCurrentAgent(t *testing.T) {
	s := newSite(t, servers.StartKafka(t, servers.KafkaOptions{}), "--clickhouse", servers.ClickHouse(t))
	released.startProcessor(t, s)
	h, dir := enrolAgentHost(t, current, s, "new"), t.TempDir()
	var flags []string
	for flag, content := range map[string][]byte{
		"firmware-log": []byte("a log"), "cmdline": []byte("ro\n"), "live-file": (&live.Report{Reading: new(live.Reading)}).Marshal(),
	} {
		if err := os.WriteFile(filepath.Join(dir, flag), content, 0o600); err != nil {
			t.Fatal(err)
		}
		flags = append(flags, "--"+flag, filepath.Join(dir, flag))
	}
	current.output(t, "imaflow-agent", h.arguments(append(flags, "--once")...)...)
	h.awaitAttested(t, s)
	s.settle(t)
	if found := s.alerts(t)[h.id]; len(found) > 0 {
		t.Errorf("anomalies: %+v", found)
	}
	sent := headersOf(s.consume(t, logsTopic)[h.id][0])
	for _, header := range []string{"firmware-log", "cmdline", "live", "live-quote", "beacon"} {
		if sent[header] == "" {
			t.Errorf("the message has no %s header", header)
		}
	}
}
