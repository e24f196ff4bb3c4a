package kafka_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/imaflow/imaflow/ingest"
	"github.com/imaflow/imaflow/testdata/fixture/servers"
	"github.com/imaflow/imaflow/testdata/fixture/swtpm"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// toolCalls runs a script with a stand-in for Kafka's tool, and returns the options of each call.
func toolCalls(t *testing.T, tool, script string, args ...string) (calls []map[string][]string) {
	dir := t.TempDir()
	must(t, os.WriteFile(filepath.Join(dir, tool), []byte("#!/bin/sh\necho \" $*\"\n"), 0o700))
	command := exec.Command(script, append(args, "--bootstrap-server", "unused")...)
	command.Env = []string{"PATH=" + dir, "REPLICAS=1", "PARTITIONS=2"}
	output, err := command.Output()
	must(t, err)
	for line := range strings.Lines(string(output)) {
		options := map[string][]string{}
		for option := range strings.SplitSeq(strings.TrimSpace(line), " --") {
			name, value, _ := strings.Cut(option, " ")
			options[name] = append(options[name], value)
		}
		calls = append(calls, options)
	}
	return calls
}

// cluster is Apache Kafka with the production topics, and a user who has one role.
type cluster struct {
	*servers.Broker
	t *testing.T
}

func startCluster(t *testing.T, role string) cluster {
	return startClusterWith(t, "../../kafka", role)
}

// startClusterWith takes the production scripts from a directory.
func startClusterWith(t *testing.T, scripts, role string) cluster {
	c := cluster{servers.StartKafka(t, servers.KafkaOptions{ACLs: true}), t}
	for _, call := range toolCalls(t, "kafka-topics.sh", scripts+"/create-topics") {
		partitions, err := strconv.Atoi(call["partitions"][0])
		must(t, err)
		c.CreateTopic(call["topic"][0], partitions, strings.Split(strings.Join(call["config"], "="), "=")...)
	}
	for _, call := range toolCalls(t, "kafka-acls.sh", scripts+"/grant-acls", role, "User:"+servers.User) {
		operation, err := kmsg.ParseACLOperation(call["operation"][0])
		must(t, err)
		for _, topic := range call["topic"] {
			c.Allow(kmsg.ACLResourceTypeTopic, topic, operation)
		}
		for _, group := range call["group"] {
			c.Allow(kmsg.ACLResourceTypeGroup, group, operation)
		}
	}
	return c
}

func (c cluster) start(program string, args ...string) *servers.Process {
	return servers.StartProcess(c.t, servers.Binary(c.t, program), append(args, "--brokers", c.Brokers,
		"--kafka-sasl", "scram-sha-512", "--kafka-user", servers.User, "--kafka-password", servers.Password)...)
}

func (c cluster) write(topic, value string) error {
	return c.Client(kgo.DisableIdempotentWrite()).ProduceSync(c.t.Context(), &kgo.Record{Topic: topic, Value: []byte(value)}).FirstErr()
}

func (c cluster) checkUnwritable(topics ...string) {
	for _, topic := range topics {
		if err := c.write(topic, "x"); err == nil || !strings.Contains(err.Error(), "AUTHORIZATION") {
			c.t.Errorf("writing %s: %v", topic, err)
		}
	}
}

func (c cluster) checkClean(p *servers.Process, code int) {
	if code != 0 || strings.Contains(strings.ToLower(p.Stderr()), "authoriz") {
		c.t.Errorf("exit code %d, or a refusal in the log", code)
	}
}

func TestAgentRole(t *testing.T) {
	c, host := startCluster(t, "agent"), swtpm.Start(t, "sha256")
	c.checkUnwritable(ingest.TopicControl, ingest.TopicAnomalies, ingest.TopicRejected, ingest.TopicVerdicts)
	agent := c.start("imaflow-agent", "run", "--once", "--host", "h", "--state", t.TempDir(), "--log-level", "debug",
		"--tpm", host.Socket, "--log", host.Log, "--boot-id-file", host.BootIDFile)
	c.checkClean(agent, agent.Wait())
	if alerts := c.start("imaflow", "alerts"); alerts.Wait() != 2 || !strings.Contains(alerts.Stderr(), "Authorization") {
		t.Error("an agent can read anomalies")
	}
}

func TestProcessorRole(t *testing.T) {
	c, dsn := startCluster(t, "processor"), servers.ClickHouse(t)
	c.checkUnwritable(ingest.TopicLogs)
	c.Allow(kmsg.ACLResourceTypeTopic, ingest.TopicLogs, kmsg.ACLOperationWrite)
	// An unusable message with a host's key reaches both ima.rejected and ima.anomalies.
	must(t, c.Client().ProduceSync(t.Context(), &kgo.Record{Topic: ingest.TopicLogs, Key: []byte("h")}).FirstErr())
	processor := c.start("imaflow", "run", "--clickhouse", dsn)
	for _, topic := range []string{ingest.TopicControl, ingest.TopicRejected, ingest.TopicAnomalies, ingest.TopicVerdicts} {
		servers.Await(t, "a message on "+topic, func() bool {
			request := kmsg.NewPtrListOffsetsRequest()
			request.Topics = []kmsg.ListOffsetsRequestTopic{{Topic: topic, Partitions: []kmsg.ListOffsetsRequestTopicPartition{{CurrentLeaderEpoch: -1, Timestamp: -1}}}}
			client := c.Client()
			defer client.Close()
			response, err := request.RequestWith(t.Context(), client)
			return err == nil && response.Topics[0].Partitions[0].Offset > 0
		})
	}
	c.checkClean(processor, processor.Stop(syscall.SIGTERM))
}

func TestAlertsRole(t *testing.T) {
	c := startCluster(t, "alerts")
	c.checkUnwritable(ingest.TopicAnomalies)
	c.Allow(kmsg.ACLResourceTypeTopic, ingest.TopicAnomalies, kmsg.ACLOperationWrite)
	alertmanager := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	defer alertmanager.Close()
	forwarder := c.start("imaflow", "alerts", "--alertmanager", alertmanager.URL)
	forwarder.AwaitLog("forwarding")
	must(t, c.write(ingest.TopicAnomalies, `{"version":1,"id":"a","kind":"degraded"}`))
	servers.Await(t, "the alert", func() bool { return strings.Contains(forwarder.Stdout(), "degraded") })
	c.checkClean(forwarder, forwarder.Stop(syscall.SIGTERM))

	for _, fromStart := range []bool{false, true} {
		stranger := c.start("imaflow", "alerts", "--alertmanager", alertmanager.URL, "--alerts-group", "other", fmt.Sprint("--from-start=", fromStart))
		if stranger.Wait() != 2 || !strings.Contains(stranger.Stderr(), "grant it Read on the group") {
			t.Error("want a refusal that names the missing right")
		}
	}
}
