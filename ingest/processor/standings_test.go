package processor

import (
	"os"
	"path/filepath"
	"testing"
)

func TestAnInventoryThatLosesARulesLabelIsWarnedOf(t *testing.T) {
	t.Parallel()
	s, dir := newSite(t, 1, 1), t.TempDir()
	s.config.PolicyFile, s.config.InventoryFile = filepath.Join(dir, "policy.yaml"), filepath.Join(dir, "hosts.csv")
	check(t, os.WriteFile(s.config.PolicyFile, []byte(productionPolicy), 0o600))
	check(t, os.WriteFile(s.config.InventoryFile, []byte("host,env\na,prod\n"), 0o600))
	s.start()
	check(t, os.WriteFile(s.config.InventoryFile, []byte("host,environment\na,prod\n"), 0o600))
	s.awaitLog("which no inventory gives")
}
