package relying

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"encoding/pem"
	"io"
	"net/http"
	"net/http/httptest"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/imaflow/imaflow/sink/internal/ear"
)

func value[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// keysOf returns a key as a server has it, and as a client does.
func keysOf(key crypto.Signer) (*ear.Keys, []byte) {
	private := pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: value(x509.MarshalPKCS8PrivateKey(key))})
	return value(ear.ParseKeys(private)), pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: value(x509.MarshalPKIXPublicKey(key.Public()))})
}

func newKeys() (*ear.Keys, []byte) {
	return keysOf(value(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)))
}

// ask has a client with these keys ask about web-1, of a server that may spoil a good answer.
func ask(t *testing.T, public []byte, answer func(http.ResponseWriter, ear.Claims)) error {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		answer(w, ear.Claims{
			Profile: ear.Profile, Host: "web-1", Nonce: r.URL.Query().Get("nonce"), Expires: time.Now().Add(time.Hour).Unix(), Status: ear.Affirming,
			Appraisals: map[string]ear.Appraisal{"web-1": {Status: ear.Affirming, Summary: ear.Summary{Verdict: "trusted"}}},
		})
	}))
	defer server.Close()
	trust, err := value(New(Config{URL: server.URL, Keys: public})).Check(t.Context(), "web-1")
	if (trust == nil) == (err == nil) {
		t.Errorf("%v with %v", trust, err)
	}
	return err
}

func send(w io.Writer, text string) { _, _ = io.WriteString(w, text) }

func TestEveryKindOfKey(t *testing.T) {
	_, edwards, _ := ed25519.GenerateKey(nil)
	for _, key := range []crypto.Signer{
		value(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)), value(ecdsa.GenerateKey(elliptic.P384(), rand.Reader)),
		value(ecdsa.GenerateKey(elliptic.P521(), rand.Reader)), edwards, value(rsa.GenerateKey(rand.Reader, 2048)),
	} {
		keys, public := keysOf(key)
		if err := ask(t, public, func(w http.ResponseWriter, c ear.Claims) { send(w, value(keys.Sign(c))) }); err != nil {
			t.Errorf("%T: %v", key, err)
		}
	}
}

func TestWrongClaimsAreRefused(t *testing.T) {
	keys, public := newKeys()
	for _, c := range []struct {
		want  string
		spoil func(*ear.Claims)
	}{
		{"another nonce", func(c *ear.Claims) { c.Nonce = "an-earlier-nonce" }},
		{"another nonce", func(c *ear.Claims) { c.Nonce = "" }},
		{"another host", func(c *ear.Claims) { c.Host = "web-2" }},
		{"another host", func(c *ear.Claims) { c.Appraisals = map[string]ear.Appraisal{"web-2": c.Appraisals["web-1"]} }},
		{"expired", func(c *ear.Claims) { c.Expires = time.Now().Unix() }},
		{"expired", func(c *ear.Claims) { c.Expires = 0 }},
		{"unknown profile", func(c *ear.Claims) { c.Profile = "" }},
		{"is unknown", func(c *ear.Claims) {
			c.Appraisals["web-1"] = ear.Appraisal{Status: "warning", Summary: ear.Summary{Verdict: "unknown"}}
		}},
	} {
		err := ask(t, public, func(w http.ResponseWriter, claims ear.Claims) {
			c.spoil(&claims)
			send(w, value(keys.Sign(claims)))
		})
		if err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%v, want %s", err, c.want)
		}
	}
}

func TestWhatTheKeyDidNotSignIsRefused(t *testing.T) {
	keys, public := newKeys()
	stranger, _ := newKeys()
	encode := base64.RawURLEncoding.EncodeToString
	for want, answer := range map[string]func(http.ResponseWriter, ear.Claims){
		"unknown key": func(w http.ResponseWriter, c ear.Claims) { send(w, value(stranger.Sign(c))) },
		"signature is wrong": func(w http.ResponseWriter, c ear.Claims) {
			parts := strings.Split(value(keys.Sign(ear.Claims{})), ".")
			send(w, parts[0]+"."+encode(value(json.Marshal(c)))+"."+parts[2])
		},
		`algorithm "none"`: func(w http.ResponseWriter, c ear.Claims) {
			send(w, encode([]byte(`{"alg":"none"}`))+"."+encode(value(json.Marshal(c)))+".")
		},
		"not a signed result": func(w http.ResponseWriter, _ ear.Claims) { send(w, `{"host": "web-1", "verdict": "trusted"}`) },
		"larger than":         func(w http.ResponseWriter, _ ear.Claims) { send(w, strings.Repeat("x", 2<<20)) },
		"status 302": func(w http.ResponseWriter, c ear.Claims) {
			w.Header().Set("Location", "/elsewhere")
			w.WriteHeader(http.StatusFound)
			send(w, value(keys.Sign(c)))
		},
	} {
		if err := ask(t, public, answer); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%v, want %s", err, want)
		}
	}
}

func TestNew(t *testing.T) {
	_, public := newKeys()
	for _, c := range []struct {
		config Config
		want   string
	}{
		{Config{URL: "https://imaflow.example/behind/a/proxy/"}, ""},
		{Config{URL: "http://imaflow.example", Keys: public}, ""},
		{Config{URL: "http://imaflow.example"}, "use https, or give Keys"},
		{Config{URL: "imaflow.example:8443"}, "not of the form"},
		{Config{URL: "https://imaflow.example", Keys: []byte{}}, "no PEM public key"},
		{Config{URL: "https://imaflow.example", Keys: value(ear.NewKey())}, "holds a private key"},
	} {
		if _, err := New(c.config); (err == nil) != (c.want == "") || err != nil && !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s: %v, want %q", c.config.URL, err, c.want)
		}
	}
}

func TestItLinksOnlyGoJose(t *testing.T) {
	for module := range strings.FieldsSeq(string(value(exec.Command("go", "list", "-deps", "-f", "{{with .Module}}{{.Path}}{{end}}").Output()))) {
		if module != "github.com/go-jose/go-jose/v4" && module != "github.com/imaflow/imaflow" {
			t.Error("it links", module)
		}
	}
}
