//go:build linux

package e2e

import (
	"net/url"
	"slices"
	"strings"
	"testing"

	"github.com/imaflow/imaflow/testdata/fixture/servers"
	"github.com/imaflow/imaflow/testdata/fixture/swtpm"
)

func kafkaFlags(broker *servers.Broker, options servers.KafkaOptions, mechanism, passwordFile string) (flags []string) {
	if options.TLS || options.MutualTLS {
		flags = append(flags, "--kafka-tls-ca", broker.CAFile)
	}
	if options.MutualTLS {
		flags = append(flags, "--kafka-tls-cert", broker.CertFile, "--kafka-tls-key", broker.KeyFile)
	}
	if options.SASL {
		flags = append(flags, "--kafka-sasl", mechanism, "--kafka-user", servers.User, "--kafka-password-file", passwordFile)
	}
	return flags
}

func TestSecuredServers(t *testing.T) {
	const wrongPassword = "mistyped-secret"
	database := servers.StartClickHouse(t, servers.ClickHouseOptions{TLS: true})
	dsn := must(url.Parse(database.DSN))
	databasePassword, _ := dsn.User.Password()
	dsn.User = url.User(dsn.User.Username())
	databaseFlags := []string{
		"--clickhouse", dsn.String(), "--clickhouse-tls-ca", database.CAFile, "--clickhouse-password-file", tempFile(t, databasePassword+"\n"),
	}
	wantNoSecret := func(t *testing.T, output string) {
		t.Helper()
		for _, secret := range []string{databasePassword, servers.Password, wrongPassword, "PRIVATE KEY"} {
			if strings.Contains(output, secret) {
				t.Errorf("%q shows in:\n%s", secret, output)
			}
		}
	}
	wantRefusal := func(t *testing.T, cause, binary string, args ...string) {
		t.Helper()
		got := execute(t, binary, args...)
		if got.exit != 2 || !strings.Contains(got.stderr, cause) {
			t.Errorf("%s %q: exit %d, want 2 and %q in:\n%s", binary, args, got.exit, cause, got.stderr)
		}
		wantNoSecret(t, got.stdout+got.stderr)
	}

	c, host := loadCapture(t, "uefi-6.12"), swtpm.Start(t, "sha256")
	host.Measure(swtpm.AfterBootAggregate(t, c.Name))
	key := succeed(t, "imaflow-agent", "key", "--tpm", host.Socket, "--state", t.TempDir()).stdout

	for name, test := range map[string]struct {
		servers.KafkaOptions
		mechanism string
		// mistake overrides the right flags, and cause must then be named.
		mistake []string
		cause   string
	}{
		"tls":           {servers.KafkaOptions{TLS: true}, "", []string{"--kafka-tls-server-name=elsewhere"}, "certificate"},
		"mutual-tls":    {servers.KafkaOptions{MutualTLS: true}, "", []string{"--kafka-tls-cert=", "--kafka-tls-key="}, "certificate"},
		"plain":         {servers.KafkaOptions{SASL: true}, "plain", []string{"--kafka-password-file", tempFile(t, wrongPassword)}, "SASL"},
		"scram-sha-256": {servers.KafkaOptions{SASL: true, TLS: true}, "scram-sha-256", []string{"--kafka-password-file", tempFile(t, wrongPassword)}, "SASL"},
		"scram-sha-512": {servers.KafkaOptions{SASL: true, MutualTLS: true}, "scram-sha-512", []string{"--kafka-tls-ca=", "--kafka-tls-cert=", "--kafka-tls-key="}, "TLS"},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t, servers.StartKafka(t, test.KafkaOptions), databaseFlags...)
			flags := kafkaFlags(s.broker, test.KafkaOptions, test.mechanism, tempFile(t, servers.Password+"\r\n"))
			s.run(t, append([]string{"--log-level=debug", "--partitions=2", "--beacon-interval=200ms"}, flags...)...)
			s.processor.await(t, "a beacon is published", func() bool { return len(s.ends(t, "ima.control")) > 0 })

			agentHost, sentHost := "agent-"+name, "sent-"+name
			s.enrol(t, agentHost, []byte(key))
			agent := slices.Concat([]string{
				"run", "--once", "--log-level=debug", "--brokers", s.broker.Brokers, "--host", agentHost,
				"--tpm", host.Socket, "--log", host.Log, "--boot-id-file", host.BootIDFile, "--state", t.TempDir(),
			}, flags)
			output := succeed(t, "imaflow-agent", agent...).stderr + s.send(t, c, sentHost, flags...).stderr
			s.produce(t, message{host: "unusable-" + name})
			s.settle(t)

			hosts := s.hosts(t)
			hosts.wantAttested(t, agentHost, len(c.binary))
			hosts.wantAttested(t, sentHost, len(c.binary))
			if !hosts[agentHost].Fresh || hosts[sentHost].Fresh {
				t.Errorf("only the agent's quote is over a beacon, yet the hosts are %+v and %+v", hosts[agentHost], hosts[sentHost])
			}
			if len(s.alerts(t)["unusable-"+name]) != 1 || len(s.consume(t, rejectedTopic)) != 1 {
				t.Error("the processor did not write to both of its topics")
			}
			commandLine := strings.Join(s.runArguments(flags...), " ")
			wantNoSecret(t, output+s.processor.log()+commandLine)

			wantRefusal(t, test.cause, "imaflow", s.runArguments(slices.Concat(flags, test.mistake)...)...)
			// The agent tries for ten seconds before it gives up, so it is refused only once.
			if name == "plain" {
				wantRefusal(t, test.cause, "imaflow-agent", slices.Concat(agent, test.mistake)...)
			}
		})
	}

	t.Run("clickhouse", func(t *testing.T) {
		succeed(t, "imaflow", "query", "--clickhouse-file", tempFile(t, database.DSN+"\n"), "--clickhouse-tls-ca", database.CAFile, "SELECT 1")
		wrongDSN := strings.Replace(database.DSN, databasePassword, wrongPassword, 1)
		wantRefusal(t, "password", "imaflow", "query", "--clickhouse", wrongDSN, "--clickhouse-tls-ca", database.CAFile, "SELECT 1")
		wantRefusal(t, "certificate", "imaflow", "query", "--clickhouse", database.DSN, "SELECT 1")
		wantRefusal(t, "DSN", "imaflow", "query", "--clickhouse", strings.Replace(wrongDSN, "@", "%zz@", 1), "SELECT 1")
	})
}

func TestProcessorsThatStartTogetherShareTheWork(t *testing.T) {
	s := newSite(t, servers.StartKafka(t, servers.KafkaOptions{}), "--clickhouse", servers.ClickHouse(t)+"_new")
	binary := servers.Binary(t, "imaflow")
	var processors []*daemon
	for range 3 {
		processors = append(processors, startDaemon(t, binary, s.runArguments("--session-timeout=6s")...))
	}
	for _, p := range processors {
		p.awaitLog(t, "partitions assigned")
	}
	s.processor = processors[0]
	trial := newTrial(t, s)
	for _, host := range strings.Split("abcdefghijklmnopqrstuvwx", "") {
		s.produce(t, trial.messages(host)...)
	}
	trial.finish()
	for _, p := range processors {
		if strings.Contains(p.log(), "level=ERROR") {
			t.Errorf("a processor logged an error")
		}
	}
}
