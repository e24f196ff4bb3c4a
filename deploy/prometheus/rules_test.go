package prometheus_test

import (
	"os/exec"
	"strings"
	"testing"

	"github.com/imaflow/imaflow/testdata/fixture"
)

// The test in deploy/grafana checks the rules' metrics against a running processor.
func TestRules(t *testing.T) {
	for _, args := range []string{"check config prometheus.yml", "check rules rules.yml", "test rules rules_test.yml"} {
		if output, err := exec.Command(fixture.Tool(t, "promtool"), strings.Fields(args)...).CombinedOutput(); err != nil {
			t.Errorf("promtool %s: %v\n%s", args, err, output)
		}
	}
}
