//go:build unix

package faults_test

import (
	"bytes"
	"context"
	"flag"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/imaflow/imaflow/ingest"
	"github.com/imaflow/imaflow/testdata/fixture/servers"
)

var threeBrokers = flag.Bool("brokers", false, "also run three Apache Kafka brokers, which takes several minutes")

// cluster is a rig whose Kafka has three nodes. Its processors use OAUTHBEARER, with short sessions.
type cluster struct {
	*rig
	load  *workload
	nodes []*servers.Node
	token string
}

func newCluster(t *testing.T, load *workload) *cluster {
	c := &cluster{load: load, nodes: servers.StartKafkaCluster(t), token: filepath.Join(t.TempDir(), "token")}
	check(t, os.WriteFile(c.token, []byte(servers.UnsignedToken(time.Hour)), 0o600))
	c.rig = &rig{t: t, keys: load.keys, ends: make([]int64, 3), clickhouse: servers.StartClickHouse(t, servers.ClickHouseOptions{})}
	c.avoid(nil)
	// A topic with three replicas needs all three brokers.
	c.await("the brokers", func() bool {
		metadata, err := kmsg.NewPtrMetadataRequest().RequestWith(c.context(), c.client)
		return err == nil && len(metadata.Brokers) == len(c.nodes)
	})
	request := kmsg.NewPtrCreateTopicsRequest()
	request.Topics = []kmsg.CreateTopicsRequestTopic{{Topic: ingest.TopicLogs, NumPartitions: int32(len(c.ends)), ReplicationFactor: 3}}
	response, err := request.RequestWith(c.context(), c.client)
	check(t, err)
	check(t, kerr.ErrorForCode(response.Topics[0].ErrorCode))
	c.awaitReplicas(3)
	return c
}

// avoid points the test's own client at a node that is up.
func (c *cluster) avoid(down *servers.Node) {
	c.kafka = servers.At(c.t, c.nodes[slices.IndexFunc(c.nodes, func(n *servers.Node) bool { return n != down })].Address)
	c.reconnect()
}

// startAt starts a processor whose first bootstrap broker is this node.
func (c *cluster) startAt(first *servers.Node) *process {
	brokers := []string{first.OAuthAddress}
	for _, n := range c.nodes {
		if n != first {
			brokers = append(brokers, n.OAuthAddress)
		}
	}
	c.brokers = strings.Join(brokers, ",")
	p := c.start("--kafka-sasl", "oauthbearer", "--kafka-token-file", c.token, "--session-timeout", "10s", "--listen", "127.0.0.1:0")
	c.await("the processor to join", func() bool { return p.logged("partitions assigned") > 0 })
	return p
}

func (p *process) logged(text string) int { return bytes.Count(p.output(), []byte(text)) }

// awaitReplicas waits until every partition has this many replicas in sync.
func (c *cluster) awaitReplicas(count int) {
	c.await(fmt.Sprint(count, " replicas in sync"), func() bool {
		time.Sleep(200 * time.Millisecond)
		ctx, cancel := context.WithTimeout(c.t.Context(), 5*time.Second)
		defer cancel()
		metadata, err := kmsg.NewPtrMetadataRequest().RequestWith(ctx, c.client.SeedBrokers()[0])
		return err == nil && len(metadata.Topics) > 0 && !slices.ContainsFunc(metadata.Topics, func(topic kmsg.MetadataResponseTopic) bool {
			return slices.ContainsFunc(topic.Partitions, func(p kmsg.MetadataResponseTopicPartition) bool { return len(p.ISR) != count })
		})
	})
}

// without takes a node away in the middle of a round. The group must catch up before it is back.
func (c *cluster) without(node *servers.Node, begin, end, meanwhile func()) {
	c.send(c.load.next())
	begin()
	c.avoid(node)
	c.awaitReplicas(2)
	c.reconnect()
	meanwhile()
	c.send(c.load.next())
	c.catchUp()
	end()
	c.awaitReplicas(3)
	c.reconnect()
}

func (c *cluster) sessionsExpire() {
	c.catchUp()
	p := c.running[0]
	failures := p.logged("retrying")
	for range 3 {
		c.send(c.load.next())
		time.Sleep(servers.SessionLife)
	}
	if p.logged("partitions assigned") != 1 || p.logged("retrying") != failures {
		c.t.Errorf("the end of a SASL session disturbed the processor:\n%s", p.output())
	}
}

// throttle gives the processors a quota that a few rounds exceed.
func (c *cluster) throttle() {
	setQuota := func(op kmsg.AlterClientQuotasRequestEntryOp) {
		op.Key = "consumer_byte_rate"
		request := kmsg.NewPtrAlterClientQuotasRequest()
		request.Entries = []kmsg.AlterClientQuotasRequestEntry{{
			Entity: []kmsg.AlterClientQuotasRequestEntryEntity{{Type: "client-id", Name: new("imaflow-processor")}},
			Ops:    []kmsg.AlterClientQuotasRequestEntryOp{op},
		}}
		response, err := request.RequestWith(c.context(), c.client)
		check(c.t, err)
		check(c.t, kerr.ErrorForCode(response.Entries[0].ErrorCode))
	}
	p := c.running[0]
	// Other requests may be tried again: one that waits on a throttled connection can outlast the rig's short sessions.
	const failedFetch = "cannot fetch; retrying"
	failures := p.logged(failedFetch)
	setQuota(kmsg.AlterClientQuotasRequestEntryOp{Value: 20_000})
	c.await("a throttled fetch", func() bool {
		c.send(c.load.next())
		time.Sleep(300 * time.Millisecond)
		return p.metric("imaflow_fetch_throttled_seconds_total") > 0
	})
	c.catchUp()
	setQuota(kmsg.AlterClientQuotasRequestEntryOp{Remove: true})
	if p.logged(failedFetch) != failures || p.logged("partitions assigned") != 1 {
		c.t.Errorf("a throttled fetch counted as a failure:\n%s", p.output())
	}
}

func (p *process) metric(name string) float64 {
	address := regexp.MustCompile(`"serving metrics" address=(\S+)`).FindSubmatch(p.output())[1]
	request, err := http.NewRequestWithContext(p.t.Context(), http.MethodGet, fmt.Sprintf("http://%s/metrics", address), nil)
	check(p.t, err)
	response, err := new(http.Transport).RoundTrip(request)
	check(p.t, err)
	defer func() { _ = response.Body.Close() }()
	text, err := io.ReadAll(response.Body)
	check(p.t, err)
	value, err := strconv.ParseFloat(string(regexp.MustCompile(`(?m)^` + name + ` (\S+)`).FindSubmatch(text)[1]), 64)
	check(p.t, err)
	return value
}

func TestThreeBrokersChangeNoResult(t *testing.T) {
	if !*threeBrokers {
		t.Skip("needs -brokers")
	}
	load := newWorkload(t, 1)
	compareWithUndisturbed(t, load, func(t *testing.T) *rig {
		c := newCluster(t, load)
		step := func(name string, do func()) {
			start := time.Now()
			do()
			t.Logf("%s (%.0f s)", name, time.Since(start).Seconds())
		}
		c.startAt(c.nodes[0])
		step("SASL sessions expire", c.sessionsExpire)
		step("fetches are throttled", c.throttle)
		c.startAt(c.nodes[1])
		for _, node := range c.nodes {
			step(fmt.Sprint("node ", node.ID, " is killed"), func() { c.without(node, node.Kill, node.Start, func() {}) })
			step(fmt.Sprint("node ", node.ID, " hangs, and a processor starts with it as its first broker"), func() {
				c.without(node, node.Hang, node.Wake, func() {
					c.running[0].kill()
					c.running = c.running[1:]
					c.startAt(node)
				})
			})
		}
		return c.rig
	})
}
