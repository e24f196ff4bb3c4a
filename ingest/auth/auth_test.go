package auth

import (
	"cmp"
	"context"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/segmentio/kafka-go"
	"github.com/segmentio/kafka-go/sasl"
)

func fixed(text string) Source {
	return func(context.Context) ([]byte, error) { return []byte(text), nil }
}

func firstMessage(t *testing.T, m sasl.Mechanism, host string) (sasl.StateMachine, string, error) {
	conversation, first, err := m.Start(sasl.WithMetadata(t.Context(), &sasl.Metadata{Host: host, Port: 9098}))
	return conversation, string(first), err
}

func TestOAuthBearerSendsWhatRFC7628Says(t *testing.T) {
	for _, saved := range []string{"abc", "abc\r\n", "Bearer abc", `{"access_token": "abc", "expires_in": 60}`, `{"access_token": "abc", "expires_in": "60"}`} {
		_, got, err := firstMessage(t, OAuthBearer(fixed(saved), map[string]string{"pool": "p1"}), "broker")
		if want := "n,,\x01auth=Bearer abc\x01pool=p1\x01\x01"; got != want || err != nil {
			t.Errorf("%q gave %q, %v", saved, got, err)
		}
	}
}

func TestErrorsDoNotQuoteCredentials(t *testing.T) {
	for _, m := range []sasl.Mechanism{
		OAuthBearer(fixed("secret\x01other=1"), nil), OAuthBearer(fixed(`{"token": "secret"}`), nil), OAuthBearer(fixed(""), nil),
		MSKIAM(fixed(`{"SecretAccessKey": "secret"}`)), MSKIAM(fixed("secret")), OAuthBearer(Command("sh", "-c", "echo secret >&2; exit 1"), nil),
	} {
		if _, _, err := firstMessage(t, m, "broker"); err == nil || strings.Contains(err.Error(), "secret") {
			t.Errorf("got %v", err)
		}
	}
}

func TestATokenIsKeptUntilItIsOldOrRefused(t *testing.T) {
	calls, down := 0, false
	expires := time.Now().Add(4 * time.Minute).Truncate(time.Second)
	source := func(context.Context) ([]byte, error) {
		if calls++; down {
			return nil, errors.New("down")
		}
		return []byte("e30." + base64.RawURLEncoding.EncodeToString(fmt.Appendf(nil, `{"exp":%d}`, expires.Unix())) + "."), nil
	}
	m := OAuthBearer(source, nil)
	_, _, _ = firstMessage(t, m, "broker")
	conversation, _, _ := firstMessage(t, m, "broker")
	if _, _, err := conversation.Next(t.Context(), []byte(`{"status":"invalid_token"}`)); calls != 1 || !errors.Is(err, kafka.SASLAuthenticationFailed) {
		t.Errorf("%d calls, then %v", calls, err)
	}
	if _, _, _ = firstMessage(t, m, "broker"); calls != 2 {
		t.Error("a refused token was sent again")
	}

	c := cache[string]{source: source, parse: parseToken}
	token, _ := c.get(t.Context())
	if !c.expires.Equal(expires) || expires.Sub(c.refresh) < 119*time.Second {
		t.Errorf("it expires at %v, and is kept until %v", c.expires, c.refresh)
	}
	down, c.refresh = true, time.Time{}
	if again, err := c.get(t.Context()); again != token || err != nil {
		t.Errorf("a valid token was dropped because its source is down: %v", err)
	}
	c.refresh, c.expires = time.Time{}, time.Now().Add(-time.Second)
	if _, err := c.get(t.Context()); err == nil {
		t.Error("an expired token was used")
	}
}

// The broker's name is only signed. Nothing is sent to it.
func TestMSKIAMSignsForTheBrokerAndItsRegion(t *testing.T) {
	const host = "b-1.example.kafka.eu-west-1.amazonaws.com"
	t.Setenv("AWS_ACCESS_KEY_ID", "ID")
	t.Setenv("AWS_SECRET_ACCESS_KEY", "secret")
	t.Setenv("AWS_SESSION_TOKEN", "token")
	for _, source := range []Source{nil, fixed(`{"Version": 1, "AccessKeyId": "ID", "SecretAccessKey": "secret", "SessionToken": "token", "Expiration": "2100-01-01T00:00:00+00:00"}`)} {
		_, first, err := firstMessage(t, MSKIAM(source), host)
		var got map[string]string
		if err := cmp.Or(err, json.Unmarshal([]byte(first), &got)); err != nil {
			t.Fatal(err)
		}
		credential := "ID/" + got["x-amz-date"][:8] + "/eu-west-1/kafka-cluster/aws4_request"
		if got["host"] != host || got["x-amz-credential"] != credential || got["x-amz-security-token"] != "token" || strings.Contains(first, "secret") {
			t.Errorf("sent %s", first)
		}
	}
}
