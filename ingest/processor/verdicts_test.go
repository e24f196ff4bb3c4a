package processor

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/imaflow/imaflow/bench"
	"github.com/imaflow/imaflow/ingest"
	"github.com/imaflow/imaflow/sink"
	"github.com/imaflow/imaflow/testdata/fixture/servers"
	"github.com/imaflow/imaflow/verify"
)

// verdictFeed follows the topic of verdicts.
type verdictFeed struct {
	mu     sync.Mutex
	byHost map[string][]*kgo.Record
}

func (s *site) followVerdicts() *verdictFeed {
	feed := &verdictFeed{byHost: map[string][]*kgo.Record{}}
	consumer := s.broker.Client(kgo.ConsumeTopics(s.config.Cluster.Topics().Verdicts), kgo.MetadataMinAge(100*time.Millisecond))
	go func() {
		for ctx := s.t.Context(); ctx.Err() == nil; {
			records := consumer.PollFetches(ctx).Records()
			feed.mu.Lock()
			for _, r := range records {
				feed.byHost[string(r.Key)] = append(feed.byHost[string(r.Key)], r)
			}
			feed.mu.Unlock()
		}
	}()
	return feed
}

func (f *verdictFeed) of(host string) []*kgo.Record {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.byHost[host]
}

// last returns the host's verdict as a reader takes it now. It is empty for none and for a tombstone.
func (f *verdictFeed) last(host string) (v verify.Verdict) {
	if all := f.of(host); len(all) > 0 {
		_ = json.Unmarshal(all[len(all)-1].Value, &v)
	}
	return v.At(time.Now())
}

// judgingSite is a site with a real ClickHouse, a policy and an inventory.
type judgingSite struct {
	*site
	database sink.Config
	feed     *verdictFeed
}

func newJudgingSite(t *testing.T, hosts int) *judgingSite {
	s := &judgingSite{site: newSite(t, 2, 1), database: sink.Config{DSN: servers.ClickHouse(t)}}
	fleet := bench.NewFleet(bench.Config{Hosts: hosts, Mix: bench.Steady})
	check(t, fleet.WriteKeys(s.config.KeyDir))
	store, err := sink.OpenClickHouse(t.Context(), s.database)
	check(t, err)
	t.Cleanup(func() { check(t, store.Close()) })
	s.hosts, s.config.Store = fleet.Hosts, store
	s.config.PolicyFile, s.config.InventoryFile = filepath.Join(t.TempDir(), "policy.yaml"), filepath.Join(t.TempDir(), "hosts.csv")
	s.config.Verify = verify.Config{TrustPlainNonces: true, VerdictTTL: time.Hour}
	return s
}

func (s *judgingSite) write(file, text string) { check(s.t, os.WriteFile(file, []byte(text), 0o600)) }

// ask returns the values of an answer, with a space between them.
func (s *judgingSite) ask(format string, args ...any) string {
	s.t.Helper()
	rows, err := sink.Query(s.t.Context(), s.database, fmt.Sprintf(format, args...), nil)
	check(s.t, err)
	defer func() { _ = rows.Close() }()
	var values []string
	for rows.Next() {
		for _, value := range rows.Values() {
			values = append(values, strings.Trim(string(value), `"`))
		}
	}
	check(s.t, rows.Err())
	return strings.Join(values, " ")
}

func (s *judgingSite) act(host, action string, f verify.Finding, lasts time.Duration) {
	s.ask("INSERT INTO action_rows (host, time, action, person, finding, evidence, milliseconds) SELECT '%s', now64(3), '%s', 'ops', '%s', '%s', %d",
		host, action, f.ID, f.Evidence, lasts.Milliseconds())
}

// awaitVerdict waits until the topic and the view agree on a verdict and on its open findings.
func (s *judgingSite) awaitVerdict(host string, want verify.Trust, kinds ...string) verify.Verdict {
	s.t.Helper()
	var v verify.Verdict
	s.await(fmt.Sprint(host, " to be ", want, kinds), func() bool {
		var open []string
		v = s.feed.last(host)
		for _, f := range v.Findings {
			if f.State == verify.FindingOpen {
				open = append(open, f.Kind)
			}
		}
		return v.Verdict == want && fmt.Sprint(open) == fmt.Sprint(kinds) &&
			s.ask("SELECT verdict FROM verdicts WHERE host = '%s' AND open_findings = %d", host, len(kinds)) == string(want)
	})
	return v
}

const (
	lenientPolicy = "version: 1\n"
	// No simulated host's root is encrypted.
	productionPolicy = lenientPolicy + "rules:\n  - {name: sealed, labels: {env: prod}, devices: root, targets: {type: crypt}}\n"
)

func TestVerdictsFollowPolicyLabelsAndOperators(t *testing.T) {
	t.Parallel()
	s := newJudgingSite(t, 3)
	prod, lab, weak := s.hosts[0].ID, s.hosts[1].ID, s.hosts[2].ID
	s.write(s.config.PolicyFile, lenientPolicy)
	s.write(s.config.InventoryFile, "host,env\n"+prod+",prod\n"+lab+",lab\nabsent,lab\n")
	s.config.MaxHosts = 1 // So that most are judged from the store.
	stop := s.start()
	s.feed = s.followVerdicts()
	s.hosts[2].Plant(bench.WeakCipher)
	for i, host := range s.hosts {
		s.send(int32(i%2), host.Next())
	}
	if v := s.awaitVerdict(prod, verify.Trusted); v.Labels["env"] != "prod" {
		t.Errorf("labels: %v", v.Labels)
	}
	oldTrust := *s.feed.of(prod)[len(s.feed.of(prod))-1]
	s.awaitVerdict("absent", verify.Unknown)
	finding := s.awaitVerdict(weak, verify.Untrusted, "weak_cipher").Findings[0]
	s.awaitMetric(`imaflow_verdicts{verdict="trusted"}`, 2)

	// From here on no host sends anything.
	s.act(weak, "waive", finding, time.Hour)
	s.awaitVerdict(weak, verify.Trusted)
	s.act(weak, "waive", finding, 2*time.Second)
	s.write(s.config.PolicyFile, productionPolicy)
	s.awaitVerdict(prod, verify.Untrusted, "rule_violated")
	s.awaitVerdict(lab, verify.Trusted)
	s.awaitVerdict(weak, verify.Untrusted, "weak_cipher")
	if got := s.ask("SELECT count() FROM anomalies WHERE finding = '%s' AND message LIKE '%%waiver has ended.'", finding.ID); got != "1" {
		t.Errorf("%s anomalies for the end of a waiver", got)
	}

	// A worker that has lost its partition gets its last write through.
	count := len(s.feed.of(prod))
	s.produce(&kgo.Record{Topic: ingest.TopicVerdicts, Key: oldTrust.Key, Value: oldTrust.Value, Headers: oldTrust.Headers})
	s.await("a correction", func() bool { return len(s.feed.of(prod)) >= count+2 })
	s.awaitVerdict(prod, verify.Untrusted, "rule_violated")

	s.write(s.config.InventoryFile, "name\n")
	s.awaitMetric("imaflow_inventory_valid", 0)
	s.awaitVerdict(prod, verify.Untrusted, "rule_violated")

	stop()
	s.write(s.config.InventoryFile, "host,env\n"+prod+",lab\n"+lab+",prod\n")
	s.act(weak, "retire", verify.Finding{}, 0)
	s.start()
	s.awaitVerdict(lab, verify.Untrusted, "rule_violated")
	s.awaitVerdict(prod, verify.Trusted)
	s.await("tombstones", func() bool { return s.feed.last("absent").Host == "" && s.feed.last(weak).Host == "" })
	s.await("two hosts", func() bool { return s.ask("SELECT host FROM verdicts ORDER BY host") == prod+" "+lab })

	s.send(0, s.hosts[2].Next())
	s.await("the retired host to be noticed", func() bool {
		return s.ask("SELECT kind FROM findings WHERE host = '%s' AND state = 'open'", weak) == "retired_host_reporting"
	})
	s.act(weak, "approve", verify.Finding{}, 0)
	s.awaitVerdict(weak, verify.Untrusted, "weak_cipher")
}

func TestAVerdictIsRenewedBeforeItExpires(t *testing.T) {
	t.Parallel()
	s := newSite(t, 1, 1)
	s.config.Verify = verify.Config{TrustPlainNonces: true, VerdictTTL: time.Minute}
	s.start()
	feed, host := s.followVerdicts(), s.hosts[0]
	send := func(at time.Time) {
		record := toRecord(0, toMessage(host.Next()))
		record.Timestamp = at
		s.produce(record)
	}
	// The first verdict has a few seconds left, and the second quote comes early in them.
	first := time.Now().Add(-55 * time.Second).Truncate(time.Millisecond)
	send(first)
	s.await("a verdict", func() bool { return feed.last(host.ID).ValidUntil.Equal(first.Add(time.Minute)) })
	second := time.Now().Truncate(time.Millisecond)
	send(second)
	s.await("a renewal", func() bool { return feed.last(host.ID).ValidUntil.Equal(second.Add(time.Minute)) })
	if got := feed.last(host.ID).Verdict; got != verify.Trusted || len(feed.of(host.ID)) != 2 {
		t.Errorf("%s after %d messages", got, len(feed.of(host.ID)))
	}
}
