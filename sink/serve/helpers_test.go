package serve_test

import (
	"encoding/json"
	"io"
	"log/slog"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"testing"

	"github.com/imaflow/imaflow/sink"
	"github.com/imaflow/imaflow/sink/serve"
)

const (
	signed = "application/eat+jwt"
	nonce  = "c2l4dGVlbiBieXRlcyEh"
	token  = "a-token-of-some-length"
	// noDatabase is for tests that never get as far as ClickHouse. It is not dialled.
	noDatabase = "clickhouse://127.0.0.1:1"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// write replaces a file at a stroke, and returns its path.
func write(t testing.TB, path, content string) string {
	t.Helper()
	must(t, os.WriteFile(path+".new", []byte(content), 0o600))
	must(t, os.Rename(path+".new", path))
	return path
}

func file(t testing.TB, content string) string {
	return write(t, filepath.Join(t.TempDir(), "file"), content)
}

type server struct {
	*serve.Server
	client *http.Client
}

func start(t testing.TB, dsn string, config serve.Config) server {
	t.Helper()
	config.Database, config.Listen, config.Logger = sink.Config{DSN: dsn}, "127.0.0.1:0", slog.New(slog.DiscardHandler)
	s, err := serve.Start(config)
	must(t, err)
	t.Cleanup(func() { must(t, s.Close()) })
	return server{s, &http.Client{CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }}}
}

func verdictOf(host string) string { return "/v1/hosts/" + url.PathEscape(host) + "/verdict" }

type answer struct {
	status int
	header http.Header
	body   string
}

// get takes headers as pairs of name and value.
func (s server) get(t testing.TB, path string, headers ...string) answer {
	t.Helper()
	return s.do(t, http.MethodGet, path, nil, headers...)
}

func (s server) do(t testing.TB, method, path string, body io.Reader, headers ...string) answer {
	t.Helper()
	request, err := http.NewRequestWithContext(t.Context(), method, s.URL()+path, body)
	must(t, err)
	for i := 0; i < len(headers); i += 2 {
		request.Header.Add(headers[i], headers[i+1])
	}
	request.Host = request.Header.Get("Host")
	response, err := s.client.Do(request)
	must(t, err)
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	must(t, err)
	return answer{response.StatusCode, response.Header, string(text)}
}

func (a answer) want(t testing.TB, status int) answer {
	t.Helper()
	if a.status != status {
		t.Fatalf("status %d, want %d: %s", a.status, status, a.body)
	}
	return a
}

func decode[T any](t testing.TB, a answer) (value T) {
	t.Helper()
	must(t, json.Unmarshal([]byte(a.want(t, http.StatusOK).body), &value))
	return value
}
