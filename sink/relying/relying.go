// Package relying asks `imaflow serve` whether a host may be trusted now, for a service that is about
// to hand the host data or work. It fails closed, and links only go-jose.
//
// A verdict is about a host id, not about whoever has connected. The service must authenticate its
// caller itself, as by a client certificate, and ask about the id that this proves.
package relying

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"net/url"
	"strings"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/imaflow/imaflow/sink/internal/ear"
)

const (
	timeout       = 15 * time.Second
	maxAnswerSize = 1 << 20
)

// Config says how to reach a server, and whose signature to believe.
type Config struct {
	// URL is the server's, such as https://imaflow.example:8443.
	URL string
	// Token, unless empty, is sent as a bearer token.
	Token string
	// Keys are the PEM public keys that answers may be signed with. Without them the server's published
	// keys are believed, which takes https or loopback.
	Keys []byte
	// Transport, unless nil, replaces http.DefaultTransport, as for a client certificate.
	Transport http.RoundTripper
}

// Client asks one server. It is safe for concurrent use, and keeps no verdict.
type Client struct {
	url, token string
	http       http.Client
	keys       keyring
}

// Trust is a signed statement that a host is trusted.
type Trust struct {
	Host, BootID string
	// Expires is when to ask again, at the latest.
	Expires time.Time
	// Checked lists what was judged: "devices", "boot" and "files". Trust says nothing of the rest.
	Checked []string
	// Labels are the inventory's.
	Labels map[string]string
}

// NotTrustedError is a genuine answer of no.
type NotTrustedError struct {
	Host string
	// Verdict is "untrusted" or "unknown".
	Verdict string
	// Reason may quote text that the host chose.
	Reason string
}

func (e *NotTrustedError) Error() string {
	return fmt.Sprintf("host %q is %s: %q", e.Host, e.Verdict, e.Reason)
}

// New checks the configuration. It does not connect.
func New(config Config) (*Client, error) {
	base, err := url.Parse(config.URL)
	if err != nil || base.Host == "" || (base.Scheme != "http" && base.Scheme != "https") || base.User != nil || strings.ContainsAny(config.URL, "?#") {
		return nil, errors.New("the URL of imaflow is not of the form http[s]://HOST[:PORT][/PATH]")
	}
	c := &Client{url: strings.TrimRight(config.URL, "/"), token: strings.TrimSpace(config.Token), http: http.Client{
		Transport: config.Transport, Timeout: timeout,
		// A redirect could lead to keys that nothing vouches for.
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}
	address, _ := netip.ParseAddr(base.Hostname()) // A name is not loopback.
	switch {
	case config.Keys != nil:
		if c.keys.set, err = ear.ParsePublicKeys(config.Keys); err != nil {
			return nil, fmt.Errorf("the keys of imaflow: %w", err)
		}
	case base.Scheme == "https" || address.IsLoopback() || base.Hostname() == "localhost":
		c.keys.fetch = func(ctx context.Context) ([]byte, error) { return c.get(ctx, ear.KeysPath, "application/jwk-set+json") }
	default:
		return nil, errors.New("anyone on the way could replace keys that come over plain http: use https, or give Keys")
	}
	return c, nil
}

// Check returns no error only if the server has just signed, over a nonce of this call, that this
// host is trusted, and that has not expired by this machine's clock. Take every error as no. One of
// type *NotTrustedError is the server's own answer; after any other, asking again may help.
func (c *Client) Check(ctx context.Context, host string) (*Trust, error) {
	if host == "" {
		return nil, errors.New("the host id is empty")
	}
	var random [24]byte
	_, _ = rand.Read(random[:]) // It never fails.
	nonce := base64.RawURLEncoding.EncodeToString(random[:])
	token, err := c.get(ctx, "/v1/hosts/"+url.PathEscape(host)+"/verdict?nonce="+nonce, ear.MediaType)
	if err != nil {
		return nil, fmt.Errorf("ask imaflow about host %q: %w", host, err)
	}
	claims, err := c.verify(ctx, string(token))
	if err != nil {
		return nil, fmt.Errorf("imaflow's answer about host %q: %w", host, err)
	}
	return judge(claims, host, nonce)
}

func (c *Client) get(ctx context.Context, path, accept string) ([]byte, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, c.url+path, nil)
	if err != nil {
		return nil, err
	}
	request.Header.Set("Accept", accept)
	if c.token != "" {
		request.Header.Set("Authorization", "Bearer "+c.token)
	}
	response, err := c.http.Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(io.LimitReader(response.Body, maxAnswerSize+1))
	switch {
	case err != nil:
		return nil, err
	case response.StatusCode != http.StatusOK:
		var refusal struct{ Error string }
		_ = json.Unmarshal(body, &refusal) // A proxy's refusal is not JSON.
		return nil, fmt.Errorf("status %d: %.300q", response.StatusCode, cmp.Or(refusal.Error, http.StatusText(response.StatusCode)))
	case len(body) > maxAnswerSize:
		return nil, fmt.Errorf("the answer is larger than %d bytes", maxAnswerSize)
	}
	return body, nil
}

func (c *Client) verify(ctx context.Context, token string) (*ear.Claims, error) {
	signed, err := jose.ParseSignedCompact(token, ear.Algorithms)
	if err != nil {
		return nil, fmt.Errorf("it is not a signed result: %w", err)
	}
	key, err := c.keys.find(ctx, signed.Signatures[0].Protected.KeyID)
	if err != nil {
		return nil, err
	}
	payload, err := signed.Verify(key)
	if err != nil {
		return nil, fmt.Errorf("its signature is wrong: %w", err)
	}
	claims := new(ear.Claims)
	return claims, json.Unmarshal(payload, claims)
}

func judge(claims *ear.Claims, host, nonce string) (*Trust, error) {
	appraisal, found := claims.Appraisals[host]
	summary, expires := appraisal.Summary, time.Unix(claims.Expires, 0)
	var fault string
	switch {
	case claims.Profile != ear.Profile:
		fault = fmt.Sprintf("it has the unknown profile %q", claims.Profile)
	case claims.Nonce != nonce:
		fault = "it has another nonce, so it may be an old one"
	case claims.Host != host || !found:
		fault = "it is about another host"
	case appraisal.Status != ear.Affirming || claims.Status != ear.Affirming || summary.Verdict != "trusted":
		return nil, &NotTrustedError{Host: host, Verdict: summary.Verdict, Reason: summary.Reason}
	case !time.Now().Before(expires):
		fault = "it expired at " + expires.UTC().Format(time.RFC3339) + ": are the clocks right?"
	default:
		return &Trust{Host: host, BootID: summary.BootID, Expires: expires, Checked: summary.Checked, Labels: summary.Labels}, nil
	}
	return nil, fmt.Errorf("imaflow's answer about host %q: %s", host, fault)
}
