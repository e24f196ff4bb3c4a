package flags

import (
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"strconv"
	"strings"

	"github.com/imaflow/imaflow/ingest"
)

// Kafka says how to reach the brokers.
type Kafka struct {
	Brokers  []string `group:"Kafka" placeholder:"HOST:PORT" help:"Brokers, separated by commas."`
	Prefix   `embed:""`
	ClientID string `group:"Kafka" name:"kafka-client-id" placeholder:"NAME" help:"Name by which brokers log this program and count its quota (default: imaflow-processor, -agent, -send or -alerts)."`

	TLS           bool   `group:"Kafka" name:"kafka-tls" help:"Use TLS. Any other --kafka-tls flag implies it."`
	TLSCA         string `group:"Kafka" name:"kafka-tls-ca" placeholder:"FILE" help:"PEM certificates to trust in place of the system's."`
	TLSCert       string `group:"Kafka" name:"kafka-tls-cert" placeholder:"FILE" help:"PEM client certificate, for mutual TLS."`
	TLSKey        string `group:"Kafka" name:"kafka-tls-key" placeholder:"FILE" help:"PEM key of that certificate, unless its file holds it."`
	TLSServerName string `group:"Kafka" name:"kafka-tls-server-name" placeholder:"NAME" help:"Name to expect in the brokers' certificates."`

	SASL         string `group:"Kafka" name:"kafka-sasl" placeholder:"MECHANISM" help:"plain, scram-sha-256, scram-sha-512, oauthbearer or aws-msk-iam."`
	User         string `group:"Kafka" name:"kafka-user" placeholder:"NAME" help:"SASL user."`
	Password     string `group:"Kafka" name:"kafka-password" placeholder:"TEXT" help:"SASL password. Other users can see a flag: prefer the variable or a file."`
	PasswordFile string `group:"Kafka" name:"kafka-password-file" placeholder:"FILE" help:"File that holds the SASL password."`

	TokenFile    string   `group:"Kafka" name:"kafka-token-file" placeholder:"FILE" help:"File that holds the OAuth token or the AWS credentials. It is read again before they expire."`
	TokenCommand string   `group:"Kafka" name:"kafka-token-command" placeholder:"COMMAND" help:"Program that prints them, with its arguments. It is run with no shell."`
	Extensions   []string `group:"Kafka" name:"kafka-oauth-extensions" placeholder:"KEY=VALUE,..." help:"SASL extensions to send with an OAuth token."`
}

// Prefix keeps apart the deployments that share a cluster.
type Prefix struct {
	TopicPrefix string `group:"Kafka" placeholder:"TEXT" help:"Put this before every topic and the default consumer group: with staging., logs go to staging.ima.logs."`
}

// Cluster checks the flags and reads the files that they name.
func (k *Kafka) Cluster() (ingest.Cluster, error) {
	brokers, err := k.brokers()
	if err != nil {
		return ingest.Cluster{}, err
	}
	config, err := k.tlsConfig()
	if err != nil {
		return ingest.Cluster{}, err
	}
	mechanism, err := k.mechanism()
	if err != nil {
		return ingest.Cluster{}, err
	}
	cluster := ingest.Cluster{Brokers: brokers, TLS: config, SASL: mechanism, ClientID: k.ClientID, TopicPrefix: k.TopicPrefix}
	return cluster, ingest.CheckTopicPrefix(k.TopicPrefix)
}

func (k *Kafka) brokers() ([]string, error) {
	// What stands before an @ may be a password, which no error may quote.
	if strings.Contains(strings.Join(k.Brokers, ""), "@") {
		return nil, errors.New("--brokers takes no user or password: use --kafka-user and --kafka-password-file")
	}
	var brokers []string
	for _, broker := range k.Brokers {
		if broker = strings.TrimSpace(broker); broker == "" {
			continue
		}
		if !strings.Contains(broker, ":") {
			broker += ":9092"
		}
		_, port, _ := net.SplitHostPort(broker)
		if _, err := strconv.ParseUint(port, 10, 16); err != nil {
			return nil, fmt.Errorf("--brokers: %q is not HOST:PORT", broker)
		}
		brokers = append(brokers, broker)
	}
	if len(brokers) == 0 {
		return nil, errors.New("no Kafka brokers: give --brokers HOST:PORT or set IMAFLOW_BROKERS")
	}
	return brokers, nil
}

func (k *Kafka) tlsConfig() (*tls.Config, error) {
	// MSK takes IAM only over TLS.
	if !k.TLS && k.mechanismName() != mskIAM && k.TLSCA+k.TLSCert+k.TLSKey+k.TLSServerName == "" {
		return nil, nil
	}
	return TLS("--kafka-tls", k.TLSCA, k.TLSCert, k.TLSKey, k.TLSServerName)
}
