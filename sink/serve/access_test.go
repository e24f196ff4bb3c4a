package serve_test

import (
	"crypto/tls"
	"encoding/base64"
	"net/http"
	"net/http/httptest"
	"os"
	"slices"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/imaflow/imaflow/sink"
	"github.com/imaflow/imaflow/sink/internal/ear"
	"github.com/imaflow/imaflow/sink/serve"
	"github.com/imaflow/imaflow/testdata/fixture/servers"
)

// private needs credentials, and with them answers 404 without asking ClickHouse.
const private = "/v1/nothing"

func newKeyPEM(t *testing.T) string {
	key, err := ear.NewKey()
	must(t, err)
	return string(key)
}

func TestABadConfigurationIsRefusedBeforeListening(t *testing.T) {
	key, certificates := newKeyPEM(t), servers.WriteCertificates(t)
	for _, c := range []struct {
		config serve.Config
		want   string
	}{
		{serve.Config{Listen: ":0"}, "needs authentication"},
		{serve.Config{Listen: "0.0.0.0:0"}, "needs authentication"},
		{serve.Config{Listen: "[::]:0", CertFile: certificates.CertFile, KeyFile: certificates.KeyFile}, "needs authentication"},
		{serve.Config{Listen: "8080"}, "HOST:PORT"},
		{serve.Config{ClientCAFile: certificates.CAFile}, "need --tls-cert"},
		{serve.Config{CertFile: certificates.CertFile}, "--tls-key"},
		{serve.Config{TokenFile: file(t, "# none yet\n")}, "no token"},
		{serve.Config{TokenFile: file(t, token+"\nhunter2\n")}, "line 2: a token needs at least 16"},
		{serve.Config{TokenFile: file(t, token+" # hunter2")}, "line 1"},
		{serve.Config{SigningKeyFile: file(t, "hunter2")}, "no PEM private key"},
		{serve.Config{SigningKeyFile: file(t, key[:100]+"\n"+key)}, "damaged"},
		{serve.Config{SigningKeyFile: certificates.CertFile}, `"CERTIFICATE" is not a kind of key`},
		{serve.Config{Rate: -1}, "--rate-limit"},
	} {
		c.config.Database = sink.Config{DSN: noDatabase}
		if c.config.Listen == "" {
			c.config.Listen = "127.0.0.1:0"
		}
		s, err := serve.Start(c.config)
		if err == nil {
			must(t, s.Close())
		}
		if err == nil || !strings.Contains(err.Error(), c.want) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%+v: %v, want %s", c.config, err, c.want)
		}
	}
}

func TestTokens(t *testing.T) {
	t.Parallel()
	const second = "another-token-of-length"
	saved, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String("# the-vault-service-token\r\n " + token + " \r\n")
	must(t, err)
	tokens := file(t, saved)
	s := start(t, noDatabase, serve.Config{TokenFile: tokens})
	basic := func(text string) string { return "Basic " + base64.StdEncoding.EncodeToString([]byte(text)) }
	status := func(credentials string) int { return s.get(t, private, "Authorization", credentials).status }
	for credentials, want := range map[string]int{
		"Bearer " + token: 404, "bearer " + token: 404, basic("anyone:" + token): 404, basic(":" + token): 404,
		"": 401, "Bearer": 401, token: 401, "Bearer " + token[:16]: 401, basic(token + ":"): 401, "Bearer # the-vault-service-token": 401,
	} {
		if got := status(credentials); got != want {
			t.Errorf("%q: %d, want %d", credentials, got, want)
		}
	}
	if challenges := s.get(t, "/").want(t, 401).header.Values("WWW-Authenticate"); !slices.ContainsFunc(challenges, func(c string) bool { return strings.HasPrefix(c, "Basic ") }) {
		t.Errorf("a browser cannot answer %q", challenges)
	}

	write(t, tokens, second)
	servers.Await(t, "the tokens are replaced", func() bool { return status("Bearer "+second) == 404 && status("Bearer "+token) == 401 })
	must(t, os.Remove(tokens))
	servers.Await(t, "every token is revoked", func() bool { return status("Bearer "+second) == 401 && status("") == 401 })
}

func TestClientCertificates(t *testing.T) {
	// The fixture's certificate serves both sides.
	files := servers.WriteCertificates(t)
	s := start(t, noDatabase, serve.Config{CertFile: files.CertFile, KeyFile: files.KeyFile, ClientCAFile: files.CAFile, TokenFile: file(t, token)})
	connect := func(config *tls.Config) {
		s.client = &http.Client{Transport: &http.Transport{TLSClientConfig: config, DisableKeepAlives: true}}
	}
	config := servers.ClientTLS()
	connect(config)
	s.get(t, private).want(t, 404)

	connect(&tls.Config{RootCAs: config.RootCAs})
	s.get(t, private).want(t, 401)
	s.get(t, private, "Authorization", "Bearer "+token).want(t, 404)
	s.get(t, "/healthz").want(t, 200)

	stranger := httptest.NewTLSServer(nil)
	stranger.Close()
	connect(&tls.Config{RootCAs: config.RootCAs, GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
		return &stranger.TLS.Certificates[0], nil
	}})
	if response, err := s.client.Get(s.URL() + private); err == nil {
		t.Error("a certificate of another authority got", response.Status)
	}
}

func TestAForeignHostHeaderIsRefusedOnLoopback(t *testing.T) {
	s := start(t, noDatabase, serve.Config{AllowedHosts: []string{"proxy.example:443"}})
	for host, want := range map[string]int{
		"localhost": 404, "LOCALHOST:9": 404, "127.0.0.1:80": 404, "[::1]": 404, "[::1]:80": 404, "proxy.example": 404,
		"other.example": 403, "localhost.other.example": 403, "127.0.0.1.other.example:80": 403, "192.0.2.1": 403, "0.0.0.0": 403,
	} {
		if got := s.get(t, private, "Host", host).status; got != want {
			t.Errorf("%s: %d, want %d", host, got, want)
		}
	}
	s.get(t, "/", "Host", "other.example").want(t, 403)
}

func TestLimits(t *testing.T) {
	s := start(t, noDatabase, serve.Config{})
	s.do(t, http.MethodPost, verdictOf("a"), strings.NewReader("{}")).want(t, 405)
	s.do(t, http.MethodGet, verdictOf("a"), strings.NewReader("{}")).want(t, 413)
	s.get(t, verdictOf(strings.Repeat("a", 32<<10))).want(t, 431)

	// At this rate each caller has one request.
	s = start(t, noDatabase, serve.Config{Rate: 1e-6, TokenFile: file(t, token+"\n"+token+"2")})
	s.get(t, private).want(t, 401)
	s.get(t, private, "Authorization", "Bearer a-guess").want(t, 429)
	for _, known := range []string{token, token + "2"} {
		s.get(t, private, "Authorization", "Bearer "+known).want(t, 404)
		s.get(t, private, "Authorization", "Bearer "+known).want(t, 429)
	}
}
