package flags

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/segmentio/kafka-go/sasl"
	"github.com/segmentio/kafka-go/sasl/plain"
	"github.com/segmentio/kafka-go/sasl/scram"

	"github.com/imaflow/imaflow/ingest/auth"
)

const (
	oauthBearer = "oauthbearer"
	mskIAM      = "aws-msk-iam"
)

// mechanismName also takes a name as Kafka spells it, such as AWS_MSK_IAM.
func (k *Kafka) mechanismName() string { return strings.ReplaceAll(strings.ToLower(k.SASL), "_", "-") }

func (k *Kafka) mechanism() (sasl.Mechanism, error) {
	name := k.mechanismName()
	source, err := k.tokenSource()
	switch {
	case err != nil:
		return nil, err
	case len(k.Extensions) > 0 && name != oauthBearer:
		return nil, errors.New("--kafka-oauth-extensions needs --kafka-sasl oauthbearer")
	case name != oauthBearer && name != mskIAM:
		if source != nil {
			return nil, errors.New("a Kafka token needs --kafka-sasl oauthbearer or aws-msk-iam")
		}
		return k.passwordMechanism()
	case k.User+k.Password+k.PasswordFile != "":
		return nil, fmt.Errorf("--kafka-sasl %s takes no user or password: use --kafka-token-file or --kafka-token-command", name)
	case name == mskIAM:
		return auth.MSKIAM(source), nil
	case source == nil:
		return nil, errors.New("--kafka-sasl oauthbearer needs --kafka-token-file or --kafka-token-command")
	default:
		extensions, err := k.extensions()
		return auth.OAuthBearer(source, extensions), err
	}
}

func (k *Kafka) extensions() (map[string]string, error) {
	extensions := make(map[string]string)
	for _, pair := range k.Extensions {
		key, value, _ := strings.Cut(strings.TrimSpace(pair), "=")
		if key == "" || key == "auth" || value == "" {
			return nil, errors.New("--kafka-oauth-extensions takes KEY=VALUE pairs, and no key may be auth")
		}
		extensions[key] = value
	}
	return extensions, nil
}

// tokenSource returns nil if no flag names one.
func (k *Kafka) tokenSource() (auth.Source, error) {
	switch command := strings.Fields(k.TokenCommand); {
	case len(command) > 0 && k.TokenFile != "":
		return nil, errors.New("give --kafka-token-file or --kafka-token-command, not both")
	case len(command) > 0:
		return auth.Command(command[0], command[1:]...), nil
	case k.TokenFile != "":
		return func(context.Context) ([]byte, error) {
			text, err := Secret("--kafka-token", "", k.TokenFile)
			return []byte(text), err
		}, nil
	default:
		return nil, nil
	}
}

func (k *Kafka) passwordMechanism() (sasl.Mechanism, error) {
	if k.SASL == "" {
		if k.User+k.Password+k.PasswordFile != "" {
			return nil, errors.New("a Kafka user or password needs --kafka-sasl plain, scram-sha-256 or scram-sha-512")
		}
		return nil, nil
	}
	password, err := Secret("--kafka-password", k.Password, k.PasswordFile)
	if err != nil {
		return nil, err
	}
	if k.User == "" || password == "" {
		return nil, errors.New("--kafka-sasl needs --kafka-user, and a password from --kafka-password-file or IMAFLOW_KAFKA_PASSWORD")
	}
	var algorithm scram.Algorithm
	switch k.mechanismName() {
	case "plain":
		return plain.Mechanism{Username: k.User, Password: password}, nil
	case "scram-sha-256":
		algorithm = scram.SHA256
	case "scram-sha-512":
		algorithm = scram.SHA512
	default:
		return nil, fmt.Errorf("--kafka-sasl: %q is not plain, scram-sha-256 or scram-sha-512, nor oauthbearer or aws-msk-iam", k.SASL)
	}
	mechanism, err := scram.Mechanism(algorithm, k.User, password)
	if err != nil {
		// The library's error quotes the password.
		return nil, errors.New("the Kafka user or password holds a character that SCRAM forbids")
	}
	return mechanism, nil
}
