package flags

import (
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"strconv"
	"strings"

	"github.com/segmentio/kafka-go/sasl"
	"github.com/segmentio/kafka-go/sasl/plain"
	"github.com/segmentio/kafka-go/sasl/scram"

	"github.com/imaflow/imaflow/ingest"
)

// Kafka says how to reach the brokers.
type Kafka struct {
	Brokers []string `group:"Kafka" placeholder:"HOST:PORT" help:"Brokers, separated by commas."`

	TLS           bool   `group:"Kafka" name:"kafka-tls" help:"Use TLS. Any other --kafka-tls flag implies it."`
	TLSCA         string `group:"Kafka" name:"kafka-tls-ca" placeholder:"FILE" help:"PEM certificates to trust in place of the system's."`
	TLSCert       string `group:"Kafka" name:"kafka-tls-cert" placeholder:"FILE" help:"PEM client certificate, for mutual TLS."`
	TLSKey        string `group:"Kafka" name:"kafka-tls-key" placeholder:"FILE" help:"PEM key of that certificate, unless its file holds it."`
	TLSServerName string `group:"Kafka" name:"kafka-tls-server-name" placeholder:"NAME" help:"Name to expect in the brokers' certificates."`

	SASL         string `group:"Kafka" name:"kafka-sasl" placeholder:"MECHANISM" help:"plain, scram-sha-256 or scram-sha-512."`
	User         string `group:"Kafka" name:"kafka-user" placeholder:"NAME" help:"SASL user."`
	Password     string `group:"Kafka" name:"kafka-password" placeholder:"TEXT" help:"SASL password. Other users can see a flag: prefer the variable or a file."`
	PasswordFile string `group:"Kafka" name:"kafka-password-file" placeholder:"FILE" help:"File that holds the SASL password."`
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
	return ingest.Cluster{Brokers: brokers, TLS: config, SASL: mechanism}, nil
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
	if !k.TLS && k.TLSCA+k.TLSCert+k.TLSKey+k.TLSServerName == "" {
		return nil, nil
	}
	return TLS("--kafka-tls", k.TLSCA, k.TLSCert, k.TLSKey, k.TLSServerName)
}

func (k *Kafka) mechanism() (sasl.Mechanism, error) {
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
	switch strings.ToLower(k.SASL) {
	case "plain":
		return plain.Mechanism{Username: k.User, Password: password}, nil
	case "scram-sha-256":
		algorithm = scram.SHA256
	case "scram-sha-512":
		algorithm = scram.SHA512
	default:
		return nil, fmt.Errorf("--kafka-sasl: %q is not plain, scram-sha-256 or scram-sha-512", k.SASL)
	}
	mechanism, err := scram.Mechanism(algorithm, k.User, password)
	if err != nil {
		// The library's error quotes the password.
		return nil, errors.New("the Kafka user or password holds a character that SCRAM forbids")
	}
	return mechanism, nil
}
