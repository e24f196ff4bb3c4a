package serve_test

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"encoding/base64"
	"errors"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/imaflow/imaflow/bench"
	"github.com/imaflow/imaflow/sink/relying"
	"github.com/imaflow/imaflow/sink/serve"
	"github.com/imaflow/imaflow/testdata/fixture"
	"github.com/imaflow/imaflow/testdata/fixture/fleet"
	"github.com/imaflow/imaflow/testdata/fixture/servers"
	"github.com/imaflow/imaflow/verify"
)

// oddHosts are trusted. Mishandled, some would be taken for "weak", which is not.
var oddHosts = []string{
	"a/b", "/", "..", "x/../weak", "weak/verdict", "/weak", "weak ", "WEAK", "%77eak", "100%", "a+b c", "a?b#c", `o'; --\N`, `\`, "{host:String}",
	"<b>é\u202e</b>", "\ufffd",
}

// site is a database with a small fleet, and a server that reads it as a user who can only read.
type site struct {
	server
	database *servers.Database
	// reader is the server's DSN.
	reader, keyFile string
}

func newSite(t *testing.T) *site {
	grants, err := os.ReadFile(filepath.Join(fixture.Root(), "deploy", "clickhouse", "grants.sql"))
	must(t, err)
	s := &site{keyFile: filepath.Join(t.TempDir(), "key.pem")}
	s.database = servers.StartClickHouse(t, servers.ClickHouseOptions{Proxy: true, Grants: string(grants), ReadOnly: []string{"imaflow_analyst"}})
	s.reader = s.database.As("imaflow_analyst")
	s.server = start(t, s.reader, serve.Config{SigningKeyFile: s.keyFile, CreateSigningKey: true, Timeout: time.Minute})

	// Until a processor has made the views there is no answer, and the server makes none itself.
	s.get(t, verdictOf("good")).want(t, http.StatusServiceUnavailable)
	s.get(t, "/readyz").want(t, http.StatusServiceUnavailable)
	prod := map[string]string{"env": "prod", "rack": "a=1"}
	hosts := []fleet.Host{
		{ID: "good", Labels: prod},
		{ID: "weak", Labels: prod, Faults: []bench.Fault{bench.WeakCipher}},
		{ID: "z-edited", Labels: map[string]string{"env": "lab"}, Faults: []bench.Fault{bench.EditedByte}},
		{ID: "expired", Age: 2 * fleet.TTL},
		{ID: "ending", Age: fleet.TTL - 55*time.Second},
	}
	for _, id := range oddHosts {
		hosts = append(hosts, fleet.Host{ID: id, Labels: map[string]string{"env": "odd"}})
	}
	fleet.Store(t, s.database.DSN, hosts...)
	return s
}

func TestWithAFleet(t *testing.T) {
	s := newSite(t)
	t.Run("signed results", s.testSigned)
	t.Run("verdicts", s.testVerdicts)
	t.Run("listing", s.testListing)
	t.Run("the client", s.testClient)
	t.Run("the description", s.testDescription)
	t.Run("status", s.testStatus)
	t.Run("several addresses", s.testSeveralAddresses)
	t.Run("outages", s.testOutages)
}

func (s *site) testVerdicts(t *testing.T) {
	want := map[string]verify.Trust{"good": "trusted", "weak": "untrusted", "z-edited": "untrusted", "expired": "unknown"}
	for _, host := range oddHosts {
		want[host] = "trusted"
	}
	for _, host := range []string{"nobody", "good/", "x/../good", "%67ood", "good\x00", "good\n", "good\t", "good\r", "\xff", "' OR 1=1 --", strings.Repeat("x", 5000)} {
		want[host] = "unknown"
	}
	for host, trust := range want {
		answer := s.get(t, verdictOf(host))
		v := decode[verify.Verdict](t, answer)
		if v.Verdict != trust || v.Host != strings.ToValidUTF8(host, "\ufffd") || v.Reason == "" || answer.header.Get("Cache-Control") != "no-store" {
			t.Errorf("%q: want %s: %v", host, trust, answer)
		}
		if strings.ContainsAny(answer.body, "<\u202e") {
			t.Errorf("%q is not escaped: %s", host, answer.body)
		}
	}
	if v := decode[verify.Verdict](t, s.get(t, "/v1/hosts/x/../weak/verdict")); v.Host != "x/../weak" {
		t.Errorf("a path was cleaned to the host %q", v.Host)
	}
	v := decode[verify.Verdict](t, s.get(t, verdictOf("weak")))
	if len(v.Findings) != 1 || v.Findings[0].Kind != "weak_cipher" || v.Findings[0].Device != "data" || v.Labels["env"] != "prod" {
		t.Errorf("%+v", v)
	}
	if metrics := s.get(t, "/metrics").body; !strings.Contains(metrics, `imaflow_http_verdicts_total{verdict="untrusted"}`) || strings.Contains(metrics, "weak") {
		t.Error(metrics)
	}
}

// list follows a listing to its end.
func (s *site) list(t *testing.T, query string) (hosts []string, pages int) {
	for after := ""; pages == 0 || after != ""; pages++ {
		page := decode[struct {
			Hosts []verify.Verdict
			Next  string
		}](t, s.get(t, "/v1/hosts?"+query+"&after="+url.QueryEscape(after)))
		for _, v := range page.Hosts {
			hosts = append(hosts, v.Host)
		}
		after = page.Next
	}
	return hosts, pages
}

func (s *site) testListing(t *testing.T) {
	if hosts, pages := s.list(t, "label=env=odd&limit=5"); !slices.Equal(hosts, slices.Sorted(slices.Values(oddHosts))) || pages != 4 {
		t.Errorf("%d pages of %q", pages, hosts)
	}
	for query, want := range map[string]string{
		"verdict=untrusted": "weak z-edited", "verdict=untrusted&verdict=unknown&prefix=ex": "expired", "label=ENV=prod&label=rack=a%3D1&limit=2": "good weak",
		"label=env=prod&verdict=trusted": "good", "label=env=PROD": "", "label=env=": "ending expired", "kind=weak_cipher": "weak",
		"prefix=%25": "%77eak", "label=x'%5D=y": "",
	} {
		if hosts, pages := s.list(t, query); strings.Join(hosts, " ") != want || pages != 1 {
			t.Errorf("%s: %d pages of %q, want %s", query, pages, hosts, want)
		}
	}
	for _, query := range []string{"verdict=fine", "verdict=", "labels=env=prod", "label=env", "limit=0", "limit=1001", "limit=x", "kind=a&kind=b", "label=a=1;b=2"} {
		s.get(t, "/v1/hosts?"+query).want(t, http.StatusBadRequest)
	}
}

// publishedKey builds a token's key from the server's key set, with no help from go-jose.
func (s server) publishedKey(t *testing.T) jwt.Keyfunc {
	return func(token *jwt.Token) (any, error) {
		for _, key := range decode[struct{ Keys []map[string]string }](t, s.get(t, "/.well-known/jwks.json")).Keys {
			if key["d"] != "" {
				t.Fatal("a private key is published")
			}
			if key["kid"] == token.Header["kid"] && key["crv"] == "P-256" {
				x, _ := base64.RawURLEncoding.DecodeString(key["x"])
				y, _ := base64.RawURLEncoding.DecodeString(key["y"])
				return ecdsa.ParseUncompressedPublicKey(elliptic.P256(), slices.Concat([]byte{4}, x, y))
			}
		}
		return nil, errors.New("the key is not published")
	}
}

func (s *site) testSigned(t *testing.T) {
	type vector = map[string]int
	for host, want := range map[string]struct {
		status string
		vector vector
	}{
		"good":     {"affirming", vector{"instance-identity": 2, "configuration": 2}},
		"weak":     {"contraindicated", vector{"instance-identity": 0, "configuration": 96}},
		"z-edited": {"contraindicated", vector{"instance-identity": 99}},
		"expired":  {"none", vector{"instance-identity": 0}},
		"nobody":   {"none", vector{"instance-identity": 0}},
		"ending":   {},
	} {
		answer := s.get(t, verdictOf(host)+"?nonce="+nonce, "Accept", signed).want(t, http.StatusOK)
		var claims struct {
			jwt.RegisteredClaims
			Profile  string            `json:"eat_profile"`
			Nonce    string            `json:"eat_nonce"`
			Verifier map[string]string `json:"ear_verifier_id"`
			Submods  map[string]struct {
				Status string `json:"ear_status"`
				Vector vector `json:"ear_trustworthiness_vector"`
			}
		}
		_, err := jwt.ParseWithClaims(answer.body, &claims, s.publishedKey(t), jwt.WithValidMethods([]string{"ES256"}), jwt.WithoutClaimsValidation())
		must(t, err)
		if got := claims.Submods[host]; want.status != "" && (got.Status != want.status || !reflect.DeepEqual(got.Vector, want.vector)) {
			t.Errorf("%s: %+v, want %+v", host, got, want)
		}
		if answer.header.Get("Content-Type") != signed || claims.Profile != "tag:ietf.org,2026:rats/ear#04" || claims.Nonce != nonce ||
			claims.Subject != host || claims.Verifier["developer"] == "" || claims.Verifier["build"] == "" {
			t.Errorf("%s: %+v", host, claims)
		}
		validUntil := decode[verify.Verdict](t, s.get(t, verdictOf(host))).ValidUntil
		if claims.ExpiresAt.After(validUntil) || claims.ExpiresAt.Sub(claims.IssuedAt.Time) > time.Minute {
			t.Errorf("%s: issued %v, expires %v, valid until %v", host, claims.IssuedAt, claims.ExpiresAt, validUntil)
		}
	}
	for accept, want := range map[string]string{
		"*/*": "application/json", "application/json, application/eat+jwt;q=0.5": "application/json", "application/eat+jwt;q=0": "application/json",
		"application/json;q=0.1, Application/EAT+JWT": signed, `application/eat+jwt; eat_profile="tag:ietf.org,2026:rats/ear#04"`: signed,
	} {
		if got := s.get(t, verdictOf("good"), "Accept", accept).header.Get("Content-Type"); got != want {
			t.Errorf("Accept: %s gives %s", accept, got)
		}
	}
	for _, bad := range []string{"", "short", strings.Repeat("n", 89), "has+a+space", "%ff%ff%ff%ff%ff%ff%ff%ff", nonce + "&nonce=" + nonce} {
		s.get(t, verdictOf("good")+"?nonce="+bad, "Accept", signed).want(t, http.StatusBadRequest)
	}
	start(t, s.reader, serve.Config{}).get(t, verdictOf("good"), "Accept", signed).want(t, http.StatusNotAcceptable)
}

func (s *site) testClient(t *testing.T) {
	client, err := relying.New(relying.Config{URL: s.URL()})
	must(t, err)
	for _, host := range append([]string{"good"}, oddHosts...) {
		if trust, err := client.Check(t.Context(), host); err != nil || trust.Host != host || !slices.Equal(trust.Checked, []string{"devices"}) {
			t.Errorf("%q: %+v, %v", host, trust, err)
		}
	}
	for host, want := range map[string]string{"weak": "untrusted", "expired": "unknown", "nobody": "unknown"} {
		_, err := client.Check(t.Context(), host)
		if refusal, ok := errors.AsType[*relying.NotTrustedError](err); !ok || refusal.Verdict != want {
			t.Errorf("%s: %v", host, err)
		}
	}
	if _, err := client.Check(t.Context(), "\xff"); err == nil {
		t.Error("a host that is not UTF-8 was taken for the one named U+FFFD")
	}

	// A new key takes over without a restart, and the old one stays published.
	oldToken := s.get(t, verdictOf("good"), "Accept", signed).body
	oldKey, err := os.ReadFile(s.keyFile)
	must(t, err)
	newKey := newKeyPEM(t)
	write(t, s.keyFile, newKey+string(oldKey))
	header := func(token string) string { return token[:strings.Index(token, ".")] }
	servers.Await(t, "the new key signs", func() bool { return header(s.get(t, verdictOf("good"), "Accept", signed).body) != header(oldToken) })
	_, err = jwt.Parse(oldToken, s.publishedKey(t), jwt.WithoutClaimsValidation())
	must(t, err)
	_, err = client.Check(t.Context(), "good")
	must(t, err)
	write(t, s.keyFile, newKey)
	servers.Await(t, "the old key is withdrawn", func() bool {
		_, err := jwt.Parse(oldToken, s.publishedKey(t), jwt.WithoutClaimsValidation())
		return err != nil
	})
}

func (s *site) testSeveralAddresses(t *testing.T) {
	empty := servers.StartClickHouse(t, servers.ClickHouseOptions{Proxy: true, Grants: "GRANT SELECT ON imaflow.* TO imaflow_analyst;"})
	first, err := url.Parse(empty.DSN)
	must(t, err)
	both := strings.Replace(s.reader, "@", "@"+first.Host+",", 1)
	start(t, both, serve.Config{Timeout: time.Minute}).get(t, verdictOf("good")).want(t, http.StatusOK)

	empty.Proxy.Delay(time.Hour)
	defer empty.Proxy.Heal()
	impatient := start(t, both, serve.Config{Timeout: 500 * time.Millisecond})
	servers.Await(t, "the server that hangs is passed over", func() bool { return impatient.get(t, verdictOf("good")).status == http.StatusOK })
}

func (s *site) testOutages(t *testing.T) {
	impatient := start(t, s.reader, serve.Config{SigningKeyFile: s.keyFile, Timeout: 500 * time.Millisecond})
	client, err := relying.New(relying.Config{URL: impatient.URL()})
	must(t, err)
	recovers := func() {
		servers.Await(t, "the server answers", func() bool {
			_, err := client.Check(t.Context(), "good")
			return err == nil && impatient.get(t, "/readyz").status == http.StatusOK
		})
	}
	for _, outage := range []func(){s.database.Proxy.Refuse, func() { s.database.Proxy.Delay(time.Hour) }} {
		recovers()
		outage()
		for _, path := range []string{verdictOf("good"), "/v1/hosts"} {
			if answer := impatient.get(t, path).want(t, http.StatusServiceUnavailable); strings.Contains(answer.body, "127.0.0.1") {
				t.Error("the answer names the database:", answer.body)
			}
		}
		if _, err := client.Check(t.Context(), "good"); err == nil {
			t.Error("the client trusts a host during an outage")
		}
		servers.Await(t, "the server is not ready", func() bool { return impatient.get(t, "/readyz").status == http.StatusServiceUnavailable })
		impatient.get(t, "/healthz").want(t, http.StatusOK)
		s.database.Proxy.Heal()
	}
	recovers()
}
