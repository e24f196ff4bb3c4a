// Package auth has the SASL mechanisms for Kafka that kafka-go lacks: OAUTHBEARER and Amazon MSK's IAM.
//
// Their credentials expire, so they come from a Source that is asked again. The package makes no
// request of its own to an identity provider, which keeps an HTTP client and a cloud SDK out of the agent.
package auth

import (
	"context"
	"fmt"
	"net"
	"strconv"

	"github.com/segmentio/kafka-go"
	"github.com/segmentio/kafka-go/sasl"
	franz "github.com/twmb/franz-go/pkg/sasl"
	"github.com/twmb/franz-go/pkg/sasl/aws"
	"github.com/twmb/franz-go/pkg/sasl/oauth"
)

// OAuthBearer returns the mechanism OAUTHBEARER. The source gives a token, either bare or in the JSON
// that a token endpoint answers with. The extensions are sent with it, and may be nil.
func OAuthBearer(source Source, extensions map[string]string) sasl.Mechanism {
	tokens := &cache[string]{source: source, parse: parseToken}
	return mechanism{oauth.Oauth(func(ctx context.Context) (oauth.Auth, error) {
		token, err := tokens.get(ctx)
		return oauth.Auth{Token: token, Extensions: extensions}, err
	}), tokens.forget}
}

// MSKIAM returns the mechanism AWS_MSK_IAM. The source gives credentials in the JSON of AWS's
// credential_process. If it is nil, they are taken from AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY and
// AWS_SESSION_TOKEN. The region is the one in the broker's name, or else AWS_REGION.
func MSKIAM(source Source) sasl.Mechanism {
	keys := &cache[aws.Auth]{source: source, parse: parseAWSKeys}
	get := keys.get
	if source == nil {
		get = awsKeysFromEnvironment
	}
	return mechanism{aws.ManagedStreamingIAM(get), keys.forget}
}

// mechanism fits one of franz-go's mechanisms to kafka-go's interface.
type mechanism struct {
	franz.Mechanism
	// refused is called when the mechanism sees that the broker does not take the credentials.
	refused func()
}

func (m mechanism) Start(ctx context.Context) (sasl.StateMachine, []byte, error) {
	var address string
	if broker := sasl.MetadataFromContext(ctx); broker != nil {
		address = net.JoinHostPort(broker.Host, strconv.Itoa(broker.Port))
	}
	session, first, err := m.Authenticate(ctx, address)
	return conversation{session, m.refused}, first, err
}

type conversation struct {
	franz.Session
	refused func()
}

func (c conversation) Next(_ context.Context, challenge []byte) (done bool, response []byte, err error) {
	// Both mechanisms succeed in one step, so a further challenge is a refusal.
	if done, response, err = c.Challenge(challenge); err != nil || !done {
		c.refused()
		return false, nil, fmt.Errorf("%w: the broker said %.200q", kafka.SASLAuthenticationFailed, challenge)
	}
	return done, response, nil
}
