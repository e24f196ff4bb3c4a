package main

import (
	"crypto/tls"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/imaflow/imaflow/bench"
	"github.com/imaflow/imaflow/sink"
	"github.com/imaflow/imaflow/sink/relying"
	"github.com/imaflow/imaflow/sink/serve"
	"github.com/imaflow/imaflow/testdata/fixture/fleet"
	"github.com/imaflow/imaflow/testdata/fixture/servers"
)

func TestOnlyATrustedHostGetsTheSecret(t *testing.T) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	const secret, token = "the disk key", "a-token-of-some-length"
	dir, database := t.TempDir(), servers.StartClickHouse(t, servers.ClickHouseOptions{Proxy: true})
	must(os.WriteFile(filepath.Join(dir, "secret"), []byte(secret), 0o600))
	must(os.WriteFile(filepath.Join(dir, "tokens"), []byte(token), 0o600))
	fleet.Store(t, database.DSN, fleet.Host{ID: "good"}, fleet.Host{ID: "weak", Faults: []bench.Fault{bench.WeakCipher}}, fleet.Host{ID: "expired", Age: 2 * fleet.TTL})
	imaflow, err := serve.Start(serve.Config{
		Database: sink.Config{DSN: database.DSN}, Listen: "127.0.0.1:0",
		TokenFile: filepath.Join(dir, "tokens"), SigningKeyFile: filepath.Join(dir, "key"), CreateSigningKey: true,
	})
	must(err)
	defer imaflow.Close()
	client, err := relying.New(relying.Config{URL: imaflow.URL(), Token: token})
	must(err)
	server, err := newServer(client, servers.WriteCertificates(t).CAFile, filepath.Join(dir, "secret"))
	must(err)
	service := httptest.NewUnstartedServer(server.Handler)
	service.TLS = server.TLSConfig
	service.StartTLS()
	defer service.Close()

	// The status is 0 if the handshake fails.
	expect := func(want int, certificates ...tls.Certificate) {
		t.Helper()
		transport := service.Client().Transport.(*http.Transport).Clone()
		transport.TLSClientConfig.Certificates, transport.DisableKeepAlives = certificates, true
		status, body := 0, []byte(nil)
		if response, err := (&http.Client{Transport: transport}).Get(service.URL + "/good?host=good"); err == nil {
			defer response.Body.Close()
			status = response.StatusCode
			body, _ = io.ReadAll(response.Body)
		}
		if status != want || strings.Contains(string(body), secret) != (want == http.StatusOK) {
			t.Errorf("status %d, want %d: %s", status, want, body)
		}
	}
	expect(http.StatusOK, servers.ClientCertificate("good"))
	for _, host := range []string{"weak", "expired", "nobody"} {
		expect(http.StatusForbidden, servers.ClientCertificate(host))
	}
	expect(0)
	database.Proxy.Refuse()
	expect(http.StatusServiceUnavailable, servers.ClientCertificate("good"))
}
