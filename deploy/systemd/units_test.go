package systemd_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/imaflow/imaflow/testdata/fixture"
	"github.com/imaflow/imaflow/testdata/fixture/servers"
)

func TestUnits(t *testing.T) {
	analyze := fixture.Tool(t, "systemd-analyze")
	// The most exposure allowed, from 0 to 100.
	for name, threshold := range map[string]string{"imaflow.service": "15", "imaflow-alerts.service": "15", "imaflow-serve.service": "15", "imaflow-agent.service": "25", "imaflow-live.service": "20"} {
		unit, err := os.ReadFile(name)
		if err != nil {
			t.Fatal(err)
		}
		servers.Binary(t, "imaflow")
		binaries := filepath.Dir(servers.Binary(t, "imaflow-agent"))
		path := filepath.Join(t.TempDir(), name)
		if err := os.WriteFile(path, []byte(strings.Replace(string(unit), "ExecStart=", "ExecStart="+binaries+"/", 1)), 0o644); err != nil {
			t.Fatal(err)
		}
		// An unknown setting is only a warning.
		if output, err := exec.Command(analyze, "verify", path).CombinedOutput(); err != nil || strings.Contains(string(output), name) {
			t.Errorf("verify %s: %v\n%s", name, err, output)
		}
		if output, err := exec.Command(analyze, "security", "--offline=true", "--threshold="+threshold, path).CombinedOutput(); err != nil {
			t.Errorf("security %s: %v\n%s", name, err, output)
		}
	}
}
