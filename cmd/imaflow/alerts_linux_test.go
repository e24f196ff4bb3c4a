package main

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/imaflow/imaflow/ingest"
	"github.com/imaflow/imaflow/sink"
	"github.com/imaflow/imaflow/testdata/fixture"
	"github.com/imaflow/imaflow/testdata/fixture/servers"
	"github.com/imaflow/imaflow/verify"
)

// oddText would clear a terminal, turn its text around and start a line.
const oddText = "a\x1b[2J\u009b\u202e\U000e0001\nb"

// alertRig is an anomaly topic that is written as processors write it.
type alertRig struct {
	*servers.Broker
	t *testing.T
}

func newAlertRig(t *testing.T, options servers.KafkaOptions) alertRig {
	r := alertRig{servers.StartKafka(t, options), t}
	r.CreateTopic(ingest.TopicAnomalies, 2)
	return r
}

func testAnomaly(id string, severity verify.Severity) verify.Anomaly {
	return verify.Anomaly{
		ID: id, Class: "policy", Kind: "weak_cipher", Severity: severity, Host: "host-" + id, Record: 7,
		Message: "About " + id + ".", Time: time.Date(2020, 1, 2, 3, 4, 5, 0, time.UTC),
	}
}

func (r alertRig) publish(anomalies ...verify.Anomaly) {
	r.t.Helper()
	transport := ingest.Cluster{}.Transport()
	defer transport.CloseIdleConnections()
	topic := sink.NewAnomalyTopic([]string{r.Brokers}, transport, ingest.TopicAnomalies)
	defer topic.Close()
	for _, anomaly := range anomalies {
		topic.Anomaly(&anomaly)
	}
	servers.Await(r.t, "Kafka to take the anomalies", func() bool { return topic.Flush(r.t.Context()) == nil })
}

func (r alertRig) publishRaw(partition int32, value string) {
	r.t.Helper()
	record := &kgo.Record{Topic: ingest.TopicAnomalies, Partition: partition, Value: []byte(value)}
	if err := r.Client(kgo.RecordPartitioner(kgo.ManualPartitioner())).ProduceSync(r.t.Context(), record).FirstErr(); err != nil {
		r.t.Fatal(err)
	}
}

func (r alertRig) alerts(args ...string) *servers.Process {
	return servers.StartProcess(r.t, servers.Binary(r.t, "imaflow"), append([]string{"alerts", "--brokers", r.Brokers}, args...)...)
}

// awaitPrinted waits until the JSON lines have exactly these sorted ids.
func (r alertRig) awaitPrinted(p *servers.Process, want ...string) {
	r.t.Helper()
	var got []string
	servers.Await(r.t, fmt.Sprint(want), func() bool {
		got = nil
		for line := range strings.Lines(p.Stdout()) {
			var a verify.Anomaly
			if json.Unmarshal([]byte(line), &a) == nil {
				got = append(got, a.ID)
			}
		}
		return len(got) >= len(want)
	})
	if slices.Sort(got); !slices.Equal(got, want) {
		r.t.Fatalf("printed %q, want %q", got, want)
	}
}

func TestAlertsForAPerson(t *testing.T) {
	t.Parallel()
	r := newAlertRig(t, servers.KafkaOptions{})
	odd := testAnomaly("odd", verify.Critical)
	odd.Host, odd.Device, odd.Message = oddText, oddText, oddText
	r.publishRaw(0, "not JSON")
	r.publish(odd, testAnomaly("mild", verify.Warning), odd)

	text := r.alerts("--no-follow", "--severity", "high")
	const shown = `a\x1b[2J\u009b\u202e\U000e0001\nb`
	want := "2020-01-02T03:04:05Z  critical  weak_cipher  " + shown + ", device " + shown + ", record 7\n    " + shown + "\n    id odd\n"
	if text.Wait() != 0 || text.Stdout() != want || !strings.Contains(text.Stderr(), "partition=0 offset=0") {
		t.Errorf("got %q, want %q", text.Stdout(), want)
	}
	object := r.alerts("--no-follow", "--severity", "critical", "--json")
	var got verify.Anomaly
	if object.Wait() != 0 || json.Unmarshal([]byte(object.Stdout()), &got) != nil || got.Host != oddText || strings.ContainsAny(object.Stdout(), "\x1b\u009b\u202e") {
		t.Errorf("got %q", object.Stdout())
	}
}

func TestAlertsFollowThroughAnOutageAndNewPartitions(t *testing.T) {
	t.Parallel()
	r := newAlertRig(t, servers.KafkaOptions{Proxy: true})
	r.publish(testAnomaly("a", verify.Info))
	fromNow, fromStart := r.alerts("--json"), r.alerts("--json", "--from-start")
	fromNow.AwaitLog("following")
	fromStart.AwaitLog("following")
	accepting := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	defer accepting.Close()
	forwarder := r.alerts("--json", "--alertmanager", accepting.URL)
	forwarder.AwaitLog("forwarding")
	r.Stop()
	fromNow.AwaitLog("retrying")
	r.Start()
	r.publish(testAnomaly("b", verify.High), testAnomaly("b", verify.High))
	r.AddPartitions(ingest.TopicAnomalies, 3)
	r.publishRaw(2, `{"version":1,"id":"c","kind":"degraded"}`)
	r.awaitPrinted(fromNow, "b", "c")
	r.awaitPrinted(fromStart, "a", "b", "c")
	r.awaitPrinted(forwarder, "b", "c")
	if code := fromNow.Stop(syscall.SIGINT); code != 0 {
		t.Errorf("Ctrl-C gave exit code %d", code)
	}
}

func startAlertmanager(t *testing.T, address string) (*servers.Process, string) {
	dir := t.TempDir()
	config := filepath.Join(dir, "config.yml")
	if err := os.WriteFile(config, []byte("route: {receiver: nobody}\nreceivers: [{name: nobody}]\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	p := servers.StartProcess(t, fixture.Tool(t, "prometheus-alertmanager"), "--config.file", config, "--storage.path", dir,
		"--web.listen-address", address, "--web.external-url", "http://127.0.0.1", "--cluster.listen-address=")
	return p, p.AwaitLog(`Listening on" address=(\S+)`)
}

type firingAlert struct{ Labels, Annotations map[string]string }

func firingAlerts(t *testing.T, address string) map[string]firingAlert {
	response, err := http.Get("http://" + address + "/api/v2/alerts")
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	var list []firingAlert
	if err := json.NewDecoder(response.Body).Decode(&list); err != nil {
		t.Fatal(err)
	}
	byID := map[string]firingAlert{}
	for _, alert := range list {
		byID[alert.Labels["id"]] = alert
	}
	return byID
}

func TestAlertsReachAlertmanagerAfterItsOutageAndACrash(t *testing.T) {
	t.Parallel()
	r := newAlertRig(t, servers.KafkaOptions{})
	alertmanager, address := startAlertmanager(t, "127.0.0.1:0")
	forward := func() *servers.Process {
		p := r.alerts("--json", "--severity", "high", "--alertmanager", "http://"+address)
		p.AwaitLog("forwarding")
		return p
	}
	r.publish(testAnomaly("before", verify.High))
	if code := forward().Stop(syscall.SIGTERM); code != 0 {
		t.Errorf("SIGTERM gave exit code %d", code)
	}

	odd, early := testAnomaly("odd", verify.Critical), testAnomaly("early", verify.High)
	odd.Host, odd.Device, odd.Details = oddText, "x\xff", map[string]string{"no label": "v"}
	early.Time = time.Now().AddDate(1, 0, 0)
	r.publish(odd, early, testAnomaly("mild", verify.Warning))
	forwarder := forward()
	r.awaitPrinted(forwarder, "early", "odd")
	firing := firingAlerts(t, address)
	if got := firing["odd"]; len(firing) != 2 || got.Labels["host"] != oddText || got.Labels["severity"] != "critical" ||
		got.Annotations["description"] != "About odd." || got.Annotations["details"] != "no label: v\n" {
		t.Errorf("firing: %q", firing)
	}

	alertmanager.Stop(os.Kill)
	var backlog []verify.Anomaly
	for i := range 200 {
		backlog = append(backlog, testAnomaly(fmt.Sprint(i), verify.High))
	}
	r.publish(backlog...)
	forwarder.AwaitLog("cannot deliver")
	forwarder.Stop(os.Kill)
	forward().AwaitLog("cannot deliver")
	startAlertmanager(t, address)
	servers.Await(t, "the whole backlog", func() bool {
		firing = firingAlerts(t, address)
		return !slices.ContainsFunc(backlog, func(a verify.Anomaly) bool { return firing[a.ID].Labels == nil })
	})
	if _, ok := firing["before"]; ok {
		t.Error("an anomaly from before the first start was forwarded")
	}
}

func TestAlertsTakeOnlyRealAcceptance(t *testing.T) {
	t.Parallel()
	r := newAlertRig(t, servers.KafkaOptions{})
	var posts, broken atomic.Int32
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		if _, password, _ := request.BasicAuth(); password != "hush" || request.URL.Path != "/prefix/api/v2/alerts" {
			broken.Add(1)
			http.NotFound(w, request)
		} else if request.Method == http.MethodPost {
			switch posts.Add(1) {
			case 1:
				http.Error(w, "no", http.StatusBadRequest)
			case 2:
				http.Redirect(w, request, request.URL.Path, http.StatusFound)
			case 3:
				fmt.Fprint(w, "<html>Log in</html>")
			}
		}
	}))
	defer server.Close()
	r.publishRaw(0, `{"version":1,"id":"a","kind":"degraded"}`)
	r.publishRaw(0, `{"version":2,"id":7}`)
	base := strings.Replace(server.URL, "//", "//me:hush@", 1)
	args := []string{"--json", "--from-start", "--alertmanager", base + "/prefix," + base + "/broken"}

	// The second run shows that the delivery was committed, and that the newer message was not.
	for _, want := range [][]string{{"a"}, nil} {
		p := r.alerts(args...)
		if p.Wait() != 2 || !strings.Contains(p.Stderr(), "offset 1: the anomaly has version 2") || strings.Contains(p.Stderr(), "hush") {
			t.Error("want a refusal of version 2, and no password")
		}
		r.awaitPrinted(p, want...)
	}
	if posts.Load() != 4 || broken.Load() != 4 {
		t.Errorf("%d and %d posts, want 4 to each", posts.Load(), broken.Load())
	}
}

func TestAlertsRefuseABadSetUp(t *testing.T) {
	t.Parallel()
	r := alertRig{servers.StartKafka(t, servers.KafkaOptions{}), t}
	for args, want := range map[string]string{
		"":                                     "imaflow run creates the topics",
		"--severity dire":                      "must be one of",
		"--alertmanager me:hush@127.0.0.1":     "not like http://HOST:9093",
		"--alertmanager x --no-follow":         "not both",
		"--alertmanager x --alert-lifetime 1s": "at least 1m",
	} {
		if p := r.alerts(strings.Fields(args)...); p.Wait() != 2 || !strings.Contains(p.Stderr(), want) || strings.Contains(p.Stderr(), "hush") {
			t.Errorf("%s: want %q", args, want)
		}
	}
}
