//go:build linux

package e2e

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"os"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/imaflow/imaflow/testdata/fixture"
	"github.com/imaflow/imaflow/testdata/fixture/servers"
)

const (
	mebibyte = 1 << 20
	// memoryCap is on all the processor's writable memory. Past it, Go's runtime ends the process.
	memoryCap = 1024 * mebibyte
	maxHosts  = 200
)

// A siege is one partition that hostile hosts share with an honest one.
type siege struct {
	*site
	honest *machine
}

// endure sends the honest host's next message behind the others, and expects it attested.
func (s siege) endure(t *testing.T, hostile ...message) {
	t.Helper()
	s.produce(t, append(hostile, s.honest.measure(measurement("/"+t.Name(), "")).quoted())...)
	s.settle(t)
	s.hosts(t).wantAttested(t, s.honest.id, s.honest.sent)
	peak := s.number(t, `VmHWM:\s+(\d+)`, must(os.ReadFile(fmt.Sprintf("/proc/%d/status", s.processor.Pid)))) << 10
	t.Logf("peak resident memory so far: %d MiB", peak/mebibyte)
	if peak > memoryCap {
		t.Errorf("the processor has held %d bytes", peak)
	}
}

func (siege) number(t *testing.T, pattern string, text []byte) int {
	t.Helper()
	match := regexp.MustCompile(pattern).FindSubmatch(text)
	if match == nil {
		t.Fatalf("no %s in:\n%s", pattern, text)
	}
	return int(must(strconv.ParseFloat(string(match[1]), 64)))
}

func (s siege) metric(t *testing.T, name string) int {
	t.Helper()
	response, err := http.Get("http://" + regexp.MustCompile(`address=(127\.0\.0\.1:\d+)`).FindStringSubmatch(s.processor.log())[1] + "/metrics")
	check(t, err)
	defer response.Body.Close()
	return s.number(t, `(?m)^`+name+` (\S+)`, must(io.ReadAll(response.Body)))
}

func (s siege) wantRejected(t *testing.T, reasons map[string]string) {
	t.Helper()
	rejected := s.consume(t, rejectedTopic)
	for host, reason := range reasons {
		if len(rejected[host]) == 0 {
			t.Errorf("no message of %q was rejected", host)
		} else if got := headersOf(rejected[host][0])["rejected-reason"]; !strings.Contains(got, reason) {
			t.Errorf("%q was rejected with %q, want %q in it", host, got, reason)
		}
	}
}

func (s siege) wantOne(t *testing.T, host, kind, severity string) {
	t.Helper()
	if got := s.alerts(t)[host].ofKind(kind); len(got) != 1 || got[0].Severity != severity {
		t.Errorf("%s raised %.2000s, want one %s of severity %s", host, fmt.Sprintf("%+v", got), kind, severity)
	}
}

func startSiege(t *testing.T) siege {
	prlimit := fixture.Tool(t, "prlimit")
	s := siege{site: newSite(t, servers.StartKafka(t, servers.KafkaOptions{}), "--clickhouse", servers.ClickHouse(t))}
	// The topic takes far more than Kafka's default, so that the refusals are the processor's.
	s.broker.CreateTopic(logsTopic, 1, "message.timestamp.type", "LogAppendTime", "max.message.bytes", strconv.Itoa(32*mebibyte))
	s.client = s.broker.Client(kgo.ProducerBatchMaxBytes(20*mebibyte), kgo.ProducerBatchCompression(kgo.NoCompression()))
	s.processor = startDaemon(t, prlimit, append([]string{fmt.Sprint("--data=", memoryCap), servers.Binary(t, "imaflow")},
		s.runArguments("--workers=1", fmt.Sprint("--max-hosts=", maxHosts), "--max-host-memory=8", "--store-measurements", "--listen=127.0.0.1:0")...)...)
	s.processor.awaitLog(t, "partitions assigned")
	s.honest = s.enrolledMachine(t, "honest")
	return s
}

func TestLimitsUnderAMemoryCap(t *testing.T) {
	s := startSiege(t)
	for _, test := range []struct {
		name string
		run  func(*testing.T)
	}{
		{"sizes", s.sizes}, {"a bomb of a Kafka batch", s.batchBomb}, {"the most records a message", s.tinyRecords},
		{"targets a table", s.targets}, {"devices a host", s.devices}, {"history a host", s.history},
		{"anomalies a host", s.anomalies}, {"hosts in memory", s.manyHosts},
		{"bytes a host", s.bytesOfOneHost}, {"bytes of all hosts", s.bytesOfAllHosts},
	} {
		t.Run(test.name, test.run)
	}
	if got := s.alerts(t)[s.honest.id]; len(got) > 0 {
		t.Errorf("the honest host raised %+v", got)
	}
}

func (s siege) sizes(t *testing.T) {
	record := measurement("/"+strings.Repeat("x", 1000), "").bytes()
	hostile := []message{
		batch("large-message", "b", 1, bytes.Repeat(record, 17*mebibyte/len(record))),
		batch("large-record", "b", 1, event("dm_table_load", strings.Repeat("x", mebibyte)).bytes()),
		batch("large-header", "b", 1, record).with(headers{"pcr-values": strings.Repeat("0", mebibyte/2)}),
		batch("claimed-length", "b", 1, record[:templateAt], field("ima-ng"), []byte{0xff, 0xff, 0xff, 0x7f}),
	}
	reasons := map[string]string{"large-message": "limit", "large-record": "limit", "large-header": "limit", "claimed-length": "limit"}
	for _, format := range []string{"zstd", "gzip", "s2"} {
		// In each format, streams that are joined make one stream. This one is larger than the cap.
		bomb := batch("bomb-"+format, "b", 1, make([]byte, 16*mebibyte)).compressed(format)
		bomb.value, reasons[bomb.host] = bytes.Repeat(bomb.value, 64), "limit"
		hostile = append(hostile, bomb, bomb, bomb)
	}
	s.endure(t, hostile...)
	s.wantRejected(t, reasons)
}

func (s siege) batchBomb(t *testing.T) {
	client := s.broker.Client(kgo.ProducerBatchMaxBytes(80*mebibyte), kgo.ProducerBatchCompression(kgo.ZstdCompression()))
	defer client.Close()
	check(t, client.ProduceSync(t.Context(), kafkaRecords([]message{batch("batch-bomb", "b", 1, make([]byte, 65*mebibyte))})...).FirstErr())
	s.endure(t)
	s.wantRejected(t, map[string]string{"": "limit"})
}

// Just under the limit on size, records as small as can be cost the most memory.
func (s siege) tinyRecords(t *testing.T) {
	m := s.enrolledMachine(t, "tiny-records")
	for i := range 15 * mebibyte / 41 {
		m.measure(entry{pcr: 10, template: "x", data: field(strconv.Itoa(1000 + i%9000))})
	}
	s.endure(t, m.quoted().compressed("zstd"))
	s.hosts(t).wantAttested(t, m.id, m.sent)
}

func (s siege) targets(t *testing.T) {
	m := s.enrolledMachine(t, "wide")
	s.endure(t, m.measure(volume{"wide", 0}.activateWide(60_000, linear(0))...).quoted().compressed("zstd"))
	if got := s.texts(t, "(present, complete, certain, num_targets)", "devices WHERE host = 'wide'")[m.id]; fmt.Sprint(got) != "[(true,false,false,60000)]" {
		t.Errorf("the device is %v, want it present, incomplete and uncertain", got)
	}
	if got := s.texts(t, "count()", "dm_targets WHERE host = 'wide' AND attested GROUP BY host")[m.id]; fmt.Sprint(got) != "[60000]" {
		t.Errorf("%v targets are stored", got)
	}
	if got := s.alerts(t)[m.id]; len(got) == 0 || len(got) > 2 {
		t.Errorf("the table raised %d anomalies: %.2000s", len(got), fmt.Sprintf("%+v", got))
	}
}

func (s siege) devices(t *testing.T) {
	const limit = 16_384
	m := s.enrolledMachine(t, "crowded")
	for i := range limit + 1000 {
		m.measure(volume{fmt.Sprint("v", i), i}.activate(linear(i))...)
	}
	s.endure(t, m.quoted().compressed("zstd"))
	s.wantOne(t, m.id, "history_evicted", "high")
	if got := s.texts(t, "count()", "devices WHERE host = 'crowded' AND certain GROUP BY host")[m.id]; len(got) > 0 && must(strconv.Atoi(got[0])) > limit {
		t.Errorf("%v devices are certain, though only %d are followed", got, limit)
	}
}

func (s siege) history(t *testing.T) {
	churning, reloading := s.enrolledMachine(t, "churning"), s.enrolledMachine(t, "reloading")
	var messages []message
	for i := range 20_000 {
		v := volume{fmt.Sprint("v", i), i % 7}
		churning.measure(v.activate(linear(i))...).measure(v.remove(linear(i)))
		reloading.measure(volume{"v", 0}.activate(linear(i))...)
		if i%2000 == 1999 {
			messages = append(messages, churning.quoted().compressed("s2"), reloading.quoted().compressed("s2"))
		}
	}
	s.endure(t, messages...)
	for _, m := range []*machine{churning, reloading} {
		s.hosts(t).wantAttested(t, m.id, m.sent)
		s.wantOne(t, m.id, "history_evicted", "info")
	}
}

func (s siege) anomalies(t *testing.T) {
	const limit = 1000
	m, v := s.enrolledMachine(t, "noisy"), volume{"last", 5 * limit}
	for i := range 5 * limit {
		m.measure(volume{fmt.Sprint("v", i), i}.activate(crypt("aes-ecb"))...)
	}
	// The flood must not hide an anomaly of another kind.
	s.endure(t, m.measure(v.activate(strongCrypt)...).measure(v.activate(linear(0))...).quoted().compressed("zstd"))
	if got := s.alerts(t)[m.id].ofKind("weak_cipher"); len(got) != limit || !strings.Contains(got[limit-1].Message, "1000") {
		t.Errorf("%d weak_cipher anomalies, ending with %+v", len(got), got[max(len(got)-1, 0):])
	}
	s.wantOne(t, m.id, "protection_removed", "critical")
}

func (s siege) manyHosts(t *testing.T) {
	const hosts = 100 * maxHosts
	var messages []message
	for i := range hosts {
		messages = append(messages, batch(fmt.Sprint("swarm-", i), "b", 1, measurement("boot_aggregate", "").bytes()))
	}
	// The honest host is evicted on the way, and must come back from its checkpoint.
	s.endure(t, messages...)
	s.processor.await(t, "the hosts are evicted", func() bool { return s.metric(t, "imaflow_resident_hosts") <= maxHosts })
	if evicted := s.metric(t, "imaflow_host_evictions_total"); evicted < hosts-maxHosts {
		t.Errorf("only %d hosts were evicted", evicted)
	}
}
