package flags

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/segmentio/kafka-go"

	"github.com/imaflow/imaflow/ingest"
	"github.com/imaflow/imaflow/testdata/fixture/servers"
)

func file(t *testing.T, content string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// use produces through a transport, and connects through a dialer as a consumer group would.
func use(t *testing.T, k Kafka) error {
	t.Helper()
	cluster, err := k.Cluster()
	if err != nil {
		t.Fatal(err)
	}
	producer := ingest.NewProducer(cluster)
	defer producer.Close()
	if err := producer.Send(t.Context(), ingest.Message{Host: "h", BootID: "b", FirstRecord: 1}); err != nil {
		return err
	}
	var conn *kafka.Conn
	if conn, err = cluster.Dialer().DialLeader(t.Context(), "tcp", cluster.Brokers[0], ingest.TopicLogs, 0); err != nil {
		return err
	}
	return conn.Close()
}

func TestMutualTLS(t *testing.T) {
	broker := servers.StartKafka(t, servers.KafkaOptions{MutualTLS: true})
	broker.CreateTopic(ingest.TopicLogs, 1)
	brokers := []string{broker.Brokers}
	if err := use(t, Kafka{Brokers: brokers, TLSCA: broker.CAFile, TLSCert: broker.CertFile, TLSKey: broker.KeyFile}); err != nil {
		t.Error(err)
	}
	for name, k := range map[string]Kafka{
		"plain text":        {},
		"no certificate":    {TLSCA: broker.CAFile},
		"unknown authority": {TLSCert: broker.CertFile, TLSKey: broker.KeyFile},
		"another name":      {TLSCA: broker.CAFile, TLSCert: broker.CertFile, TLSKey: broker.KeyFile, TLSServerName: "other"},
	} {
		if k.Brokers = brokers; use(t, k) == nil {
			t.Errorf("%s was accepted", name)
		}
	}
}

func TestSASL(t *testing.T) {
	broker := servers.StartKafka(t, servers.KafkaOptions{TLS: true, SASL: true})
	broker.CreateTopic(ingest.TopicLogs, 1)
	for _, mechanism := range []string{"plain", "SCRAM-SHA-256", "scram-sha-512"} {
		k := Kafka{Brokers: []string{broker.Brokers}, TLSCA: broker.CAFile, SASL: mechanism, User: servers.User}
		k.PasswordFile = file(t, servers.Password+"\n")
		if err := use(t, k); err != nil {
			t.Errorf("%s: %v", mechanism, err)
		}
		k.Password, k.PasswordFile = "hunter2", ""
		if err := use(t, k); err == nil || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s with a wrong password: %v", mechanism, err)
		}
	}
}

func TestSecretAsEditorsSaveIt(t *testing.T) {
	for _, content := range []string{"p w", "p w\n", "\ufeffp w\r\n", "\xff\xfep\x00 \x00w\x00\r\x00\n\x00"} {
		if got, err := Secret("--password", "", file(t, content)); got != "p w" || err != nil {
			t.Errorf("%q gives %q, %v", content, got, err)
		}
	}
}

func TestBrokerList(t *testing.T) {
	cluster, err := (&Kafka{Brokers: []string{"a", " b:1", "", "[::1]:2"}}).Cluster()
	if err != nil || !slices.Equal(cluster.Brokers, []string{"a:9092", "b:1", "[::1]:2"}) || cluster.TLS != nil || cluster.SASL != nil {
		t.Errorf("got %+v, %v", cluster, err)
	}
}

func TestMistakesNameTheFlag(t *testing.T) {
	one := []string{"127.0.0.1:9092"}
	for reason, k := range map[string]Kafka{
		"--brokers HOST:PORT":    {},
		"is not HOST:PORT":       {Brokers: []string{"PLAINTEXT://a:9092"}},
		"takes no user":          {Brokers: []string{"kafka://u:hunter2", "x@a:9092"}},
		"holds no PEM":           {Brokers: one, TLSCA: file(t, "text")},
		"needs --kafka-tls-cert": {Brokers: one, TLSKey: "key.pem"},
		"needs --kafka-sasl":     {Brokers: one, User: "u"},
		"needs --kafka-user":     {Brokers: one, SASL: "plain", Password: "hunter2"},
		`"gssapi" is not`:        {Brokers: one, SASL: "gssapi", User: "u", Password: "hunter2"},
		"not both":               {Brokers: one, SASL: "plain", User: "u", Password: "hunter2", PasswordFile: "f"},
		"SCRAM forbids":          {Brokers: one, SASL: "scram-sha-256", User: "u", Password: "hunter2\x07"},
	} {
		if _, err := k.Cluster(); err == nil || !strings.Contains(err.Error(), reason) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("got %v, want %q", err, reason)
		}
	}
}
