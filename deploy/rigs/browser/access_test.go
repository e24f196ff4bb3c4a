//go:build linux

package browser

import (
	"context"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/imaflow/imaflow/bench"
	"github.com/imaflow/imaflow/sink"
	"github.com/imaflow/imaflow/sink/serve"
	"github.com/imaflow/imaflow/testdata/fixture/servers"
)

const token = "a-token-for-the-browser"

// signIn starts a server that wants a token, and returns a tab that has given it once.
func signIn(t *testing.T, browser context.Context, dsn string) (*serve.Server, *tab) {
	tokens := filepath.Join(t.TempDir(), "tokens")
	must(t, os.WriteFile(tokens, []byte(token+"\n"), 0o600))
	server, err := serve.Start(serve.Config{
		Database: sink.Config{DSN: dsn}, Listen: "127.0.0.1:0", TokenFile: tokens, Logger: slog.New(slog.NewTextHandler(t.Output(), nil)),
	})
	must(t, err)
	t.Cleanup(func() { _ = server.Close() }) // The test may have closed it.
	// The browser answers the server's challenge with what the address holds, as it would with what was typed.
	b := newTab(t, browser, strings.Replace(server.URL(), "//", "//anyone:"+token+"@", 1))
	if status := b.open("/"); status != 200 {
		t.Fatal("signing in gives status", status)
	}
	b.site = server.URL()
	return server, b
}

// testWaiver runs the command that a finding shows.
func (d *demo) testWaiver(t *testing.T) {
	b := d.tab(t)
	b.open("/host?id=" + d.hostWith(t, bench.OutlierRoot))
	script := `. "$1/env"; binary=$2; imaflow() { "$binary" "$@"; }; ` + strings.Replace(b.text(".command"), "WHY", "<b>a canary</b>", 1)
	if output, err := exec.Command("bash", "-c", script, "-", d.dir, servers.Binary(t, "imaflow")).CombinedOutput(); err != nil {
		t.Fatalf("%s: %v: %s", script, err, output)
	}
	b.awaitRefresh("#verdict .badge", "Trusted")
	b.awaitRefresh(".finding", "Waived By")
	b.expect(".finding", "UTC: <b>a canary</b>")
	b.expect(".chain li", "Devices Failed A root digest is not allowed. This is waived.")
	b.checkLooks("waived")
	b.open("/")
	b.expect(".causes a", "All waived: A root digest is not allowed 1 waived")
}
