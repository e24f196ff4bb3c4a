// Package auth has the SASL mechanisms for Kafka that kafka-go lacks: OAUTHBEARER and Amazon MSK's IAM.
//
// Their credentials expire, so they come from a Source that is asked again. The package makes no
// request of its own to an identity provider, which keeps an HTTP client and a cloud SDK out of the agent.
package auth

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/segmentio/kafka-go"
	"github.com/segmentio/kafka-go/sasl"
)

// OAuthBearer returns the mechanism OAUTHBEARER. The source gives a token, either bare or in the JSON
// that a token endpoint answers with. The extensions are sent with it, and may be nil.
func OAuthBearer(source Source, extensions map[string]string) sasl.Mechanism {
	tokens := &cache[string]{source: source, parse: parseToken}
	return &mechanism{
		name: "OAUTHBEARER", refused: tokens.forget,
		accepts: func(answer []byte) bool { return len(answer) == 0 },
		open: func(ctx context.Context) ([]byte, error) {
			token, err := tokens.get(ctx)
			if err != nil {
				return nil, err
			}
			// The form is that of RFC 7628, section 3.1.
			message := fmt.Appendf(nil, "n,,\x01auth=Bearer %s\x01", token)
			for _, key := range slices.Sorted(maps.Keys(extensions)) {
				message = fmt.Appendf(message, "%s=%s\x01", key, extensions[key])
			}
			return append(message, '\x01'), nil
		},
	}
}

// MSKIAM returns the mechanism AWS_MSK_IAM. The source gives credentials in the JSON of AWS's
// credential_process. If it is nil, they are taken from AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY and
// AWS_SESSION_TOKEN. The region is the one in the broker's name, or else AWS_REGION.
func MSKIAM(source Source) sasl.Mechanism {
	cached := &cache[awsKeys]{source: source, parse: parseAWSKeys}
	get := cached.get
	if source == nil {
		get = awsKeysFromEnvironment
	}
	return &mechanism{
		name: "AWS_MSK_IAM", refused: cached.forget,
		accepts: func(answer []byte) bool { return len(answer) > 0 },
		open: func(ctx context.Context) ([]byte, error) {
			keys, err := get(ctx)
			if err != nil {
				return nil, err
			}
			var host string
			if broker := sasl.MetadataFromContext(ctx); broker != nil {
				host = broker.Host
			}
			return keys.signConnect(host, time.Now())
		},
	}
}

// A mechanism sends one message, which the broker accepts or refuses.
type mechanism struct {
	name    string
	open    func(context.Context) ([]byte, error)
	accepts func(answer []byte) bool
	refused func()
}

func (m *mechanism) Name() string { return m.name }

func (m *mechanism) Start(ctx context.Context) (sasl.StateMachine, []byte, error) {
	message, err := m.open(ctx)
	return m, message, err
}

func (m *mechanism) Next(_ context.Context, answer []byte) (done bool, response []byte, err error) {
	if !m.accepts(answer) {
		m.refused()
		return false, nil, fmt.Errorf("%w: the broker said %.200q", kafka.SASLAuthenticationFailed, answer)
	}
	return true, nil, nil
}
