package processor

import (
	"bytes"
	"context"
	"encoding/hex"
	"encoding/json"
	"errors"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/segmentio/kafka-go/sasl/plain"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/imaflow/imaflow/bench"
	"github.com/imaflow/imaflow/ingest"
	"github.com/imaflow/imaflow/ingest/internal/control"
	"github.com/imaflow/imaflow/testdata/fixture"
	"github.com/imaflow/imaflow/testdata/fixture/servers"
	"github.com/imaflow/imaflow/verify"
)

func TestAFleetLargerThanMemoryAcrossARestart(t *testing.T) {
	s := newSite(t, 0, 20)
	s.config.MaxHosts, s.config.Partitions, s.config.PprofListen = 4, 3, ":0"
	for run := range 2 {
		stop := s.start()
		records := 0
		for range 2 {
			lengths := make([]uint64, len(s.hosts))
			for i, host := range s.hosts {
				m := host.Next()
				lengths[i], records = s.send(int32(i%3), m), records+m.Count
			}
			for i, host := range s.hosts {
				s.awaitAttested(host, lengths[i])
			}
		}
		s.awaitMetric("imaflow_records_total", records)
		s.awaitMetric("imaflow_messages_total", 40) // The first run's were committed.
		s.awaitMetric("imaflow_resident_hosts", 4)
		s.awaitMetric(`imaflow_hosts{status="attested"}`, 20)
		if run == 0 {
			for _, page := range [][2]string{{"metrics", "/healthz"}, {"metrics", "/readyz"}, {"pprof", "/debug/pprof/heap"}} {
				if status, body := s.get(page[0], page[1]); status != http.StatusOK {
					t.Errorf("%s: %d %s", page[1], status, body)
				}
			}
		}
		stop()
	}
	s.awaitFindings()
	if strings.Contains(s.log.String(), "level=WARN msg=\"hosts choose") {
		t.Error("the topic that was created does not have the broker's time")
	}
}

func TestStoppingStoresWhatWasVerified(t *testing.T) {
	s := newSite(t, 1, 1)
	s.config.FlushInterval = time.Hour
	stop := s.start()
	s.awaitLog("hosts choose their messages' time")
	s.send(0, s.hosts[0].Next())
	length := s.send(0, s.hosts[0].Next())
	s.awaitMetric("imaflow_records_total", int(length))
	stop()
	if got := s.store.host(s.hosts[0].ID).AttestedRecords; got != length {
		t.Errorf("%d records are stored as attested, want %d", got, length)
	}
}

func TestMessagesLostToRetentionGiveAGapAndAResend(t *testing.T) {
	s := newSite(t, 2, 1)
	host := s.hosts[0]
	stop := s.start()
	s.awaitAttested(host, s.send(0, host.Next()))
	stop()
	s.send(0, host.Next())
	s.send(0, host.Next())
	s.broker.DeleteRecords(ingest.TopicLogs, 0, 2)

	agent := control.NewSubscriber(s.config.Cluster, host.ID, control.Position{})
	defer agent.Close()
	s.start()
	s.awaitGap(host)
	s.awaitMetric("imaflow_lost_messages_total", 1)
	s.await("the resend request", func() bool {
		resend, err := agent.Poll(t.Context(), host.BootID())
		return resend.Resend && err == nil
	})
	s.awaitAttested(host, s.send(0, host.Resend()))
}

func TestKeysAreFollowedAndAnUnusableOneIsNotReplacedByFirstUse(t *testing.T) {
	s := newSite(t, 1, 0)
	s.config.Verify.TrustOnFirstUse = true
	s.start()
	capture := fixture.Named("uefi-6.12")
	nonce, err := hex.DecodeString(capture.Text(t, "nonce.hex"))
	check(t, err)
	send := func(host string) {
		s.produce(toRecord(0, &ingest.Message{
			Host: host, BootID: "boot", FirstRecord: 1, Records: capture.Log(t), Key: capture.Read(t, "ak.tpm2b"),
			Quote: capture.Read(t, "quote.msg"), Signature: capture.Read(t, "quote.sig"), Nonce: nonce, PCRValues: pcrValues(t, capture),
		}))
	}
	path := filepath.Join(s.config.KeyDir, "enrolled.pem")
	check(t, os.WriteFile(path, []byte("-----BEGIN PUB"), 0o600))
	send("enrolled")
	send("stranger")
	s.await("first use", func() bool { return s.store.host("stranger").KeySource == "first-use" })
	s.awaitFindings("enrolled key_unknown")
	s.awaitLog("enrolled.pem")
	if status := s.store.host("enrolled"); status.AttestedRecords != 0 {
		t.Errorf("attested without a usable key: %+v", status)
	}
	check(t, os.WriteFile(path, capture.Read(t, "ak.pem"), 0o600))
	send("enrolled")
	s.await("enrolment", func() bool { return s.store.host("enrolled").KeySource == "enrolled" })
}

func pcrValues(t *testing.T, capture fixture.Capture) []byte {
	var banks map[string]map[string]string
	check(t, json.Unmarshal(capture.Read(t, "pcrs.json"), &banks))
	var values []string
	for index, value := range banks["sha256"] {
		values = append(values, "sha256:"+index+"="+value)
	}
	return []byte(strings.Join(values, ","))
}

func TestAPolicyIsReloadedUnlessItIsBad(t *testing.T) {
	s := newSite(t, 1, 2)
	s.config.PolicyFile = filepath.Join(t.TempDir(), "policy.yaml")
	write := func(text string) { check(t, os.WriteFile(s.config.PolicyFile, []byte(text), 0o600)) }
	misbehave := func(host *bench.Host) {
		host.Plant(bench.WeakCipher)
		s.awaitAttested(host, s.send(0, host.Next()))
	}
	write("version: 1\nbuiltin:\n  weak_cipher: off\n")
	s.start()
	write("version: 1\nrulez: []\n")
	s.awaitMetric("imaflow_policy_valid", 0)
	s.awaitLog("rulez")
	misbehave(s.hosts[0])
	s.awaitFindings()

	write("version: 1\n")
	s.awaitMetric("imaflow_policy_valid", 1)
	s.awaitFindings(s.hosts[0].ID + " weak_cipher")
	misbehave(s.hosts[1])
	s.awaitFindings(s.hosts[0].ID+" weak_cipher", s.hosts[1].ID+" weak_cipher")
}

func TestOnlyAHostThatStoppedIsSilent(t *testing.T) {
	s := newSite(t, 2, 2)
	s.config.Verify.SilentAfter, s.config.LivenessGrace, s.config.MaxHosts = time.Hour, 100*time.Millisecond, 1
	// The processor meets hours of backlog, in which one host stops.
	stopped, alive := s.hosts[0], s.hosts[1]
	var length uint64
	for age := 300; age >= 0; age-- {
		m := alive.Next()
		if age == 300 {
			record := toRecord(0, toMessage(stopped.Next()))
			record.Timestamp = time.Now().Add(-5 * time.Hour)
			s.produce(record)
		}
		record := toRecord(1, toMessage(m))
		record.Timestamp, length = time.Now().Add(-time.Duration(age)*time.Minute), m.FirstRecord+uint64(m.Count)-1
		record.Headers = append(record.Headers, kgo.RecordHeader{Key: "padding", Value: make([]byte, 30<<10)})
		s.produce(record)
	}
	s.store.before = func(*verify.Event) { time.Sleep(500 * time.Microsecond) }
	s.start()
	s.awaitAttested(alive, length)
	s.awaitFindings(stopped.ID + " host_silent")
}

func TestAnOutageShowsInReadiness(t *testing.T) {
	s := newSite(t, 1, 1, servers.KafkaOptions{Proxy: true})
	s.start()
	s.broker.Proxy.Refuse()
	s.await("not ready", func() bool {
		status, body := s.get("metrics", "/readyz")
		return status == http.StatusServiceUnavailable && strings.Contains(body, "cannot ")
	})
	if status, _ := s.get("metrics", "/healthz"); status != http.StatusOK {
		t.Errorf("an outage asks for a restart: %d", status)
	}
	s.broker.Proxy.Heal()
	s.await("ready", func() bool {
		status, _ := s.get("metrics", "/readyz")
		return status == http.StatusOK
	})
	s.awaitAttested(s.hosts[0], s.send(0, s.hosts[0].Next()))
}

func TestANewerCheckpointStopsTheProcessor(t *testing.T) {
	s := newSite(t, 1, 1)
	id := s.hosts[0].ID
	s.store.forged = map[string][]byte{id: newerCheckpoint(t, id)}
	s.send(0, s.hosts[0].Next())
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	if err := Run(ctx, s.config); !errors.Is(err, verify.ErrNewerCheckpoint) || s.store.host(id).Version != 0 {
		t.Errorf("Run returned %v and stored %+v", err, s.store.host(id))
	}
	s.store.forged = nil
	s.start()
	s.await("the message to be read again", func() bool { return s.store.host(id).Status == verify.Attested })
}

// newerCheckpoint raises each byte of a real checkpoint in turn, until it has found the version.
func newerCheckpoint(t *testing.T, id string) []byte {
	current := verify.NewHost(id).AppendCheckpoint(nil)
	for i := range current {
		changed := bytes.Clone(current)
		changed[i]++
		if _, err := verify.RestoreHost(id, changed); errors.Is(err, verify.ErrNewerCheckpoint) {
			return changed
		}
	}
	t.Fatal("no version in the checkpoint")
	return nil
}

func TestStartUpErrorsSayWhatToDo(t *testing.T) {
	s := newSite(t, 1, 0)
	hangsUp, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	check(t, err)
	defer func() { _ = hangsUp.Close() }()
	go func() {
		for conn, err := hangsUp.Accept(); err == nil; conn, err = hangsUp.Accept() {
			_ = conn.Close()
		}
	}()
	for want, change := range map[string]func(*Config){
		"cannot use Kafka at 127.0.0.1": func(c *Config) { c.Cluster.Brokers = []string{hangsUp.Addr().String()} },
		"the key directory":             func(c *Config) { c.KeyDir += "/missing" },
		"cannot read the policy":        func(c *Config) { c.PolicyFile = c.KeyDir + "/missing" },
		"give a free address":           func(c *Config) { c.Listen = hangsUp.Addr().String() },
		"only on loopback":              func(c *Config) { c.PprofListen = "0.0.0.0:0" },
		"must not be negative":          func(c *Config) { c.Workers = -1 },
		"shorten the interval":          func(c *Config) { c.Verify.MaxBeaconAge = time.Second },
	} {
		config := s.config
		change(&config)
		ctx, cancel := context.WithTimeout(t.Context(), patience)
		if err := Run(ctx, config); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
		cancel()
	}
}

func TestAUserWhoMayNotCreateTopics(t *testing.T) {
	servers.NeedApache(t)
	s := newSite(t, 1, 1, servers.KafkaOptions{SASL: true, ACLs: true})
	s.config.Cluster.SASL = plain.Mechanism{Username: servers.User, Password: servers.Password}
	if err := Run(t.Context(), s.config); err == nil || !strings.Contains(err.Error(), "may not use the topic") {
		t.Errorf("with no rights: %v", err)
	}
	s.broker.Allow(kmsg.ACLResourceTypeGroup, "imaflow", kmsg.ACLOperationRead)
	s.broker.Allow(kmsg.ACLResourceTypeTopic, ingest.TopicLogs, kmsg.ACLOperationRead, kmsg.ACLOperationWrite)
	for _, topic := range []string{ingest.TopicControl, ingest.TopicAnomalies, ingest.TopicRejected} {
		s.broker.CreateTopic(topic, 1)
		s.broker.Allow(kmsg.ACLResourceTypeTopic, topic, kmsg.ACLOperationWrite)
	}
	s.start()
	s.awaitAttested(s.hosts[0], s.send(0, s.hosts[0].Next()))
}
