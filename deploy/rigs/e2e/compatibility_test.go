//go:build linux

package e2e

import (
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/imaflow/imaflow/testdata/fixture"
	"github.com/imaflow/imaflow/testdata/fixture/servers"
	"github.com/imaflow/imaflow/testdata/fixture/swtpm"
)

// A version gives the path of a command as released, or as it is now.
type version func(t testing.TB, name string) string

var released, current version = servers.ReleasedBinary, servers.Binary

// output returns what a command prints. Findings, which exit 1, are no failure.
func (v version) output(t testing.TB, name string, args ...string) string {
	t.Helper()
	var stderr strings.Builder
	command := exec.CommandContext(t.Context(), v(t, name), args...)
	command.Stderr = &stderr
	stdout, err := command.Output()
	if err != nil && command.ProcessState.ExitCode() != 1 {
		t.Fatalf("%s: %v\n%s", command, err, &stderr)
	}
	return string(stdout)
}

func (v version) startProcessor(t testing.TB, s *site, flags ...string) {
	t.Helper()
	flags = append(flags, "--partitions=2", "--beacon-interval=200ms", "--store-measurements")
	s.processor = startDaemon(t, v(t, "imaflow"), s.runArguments(flags...)...)
	s.processor.awaitLog(t, "partitions assigned")
}

// wantCompatible observes both versions in the same way. The samples show that the observing works.
func wantCompatible(t *testing.T, observe func(*testing.T, version, surface), samples ...string) {
	before, after := surface{}, surface{}
	observe(t, released, before)
	for _, sample := range samples {
		if !before[sample] {
			t.Errorf("not seen in the release: %s", sample)
		}
	}
	observe(t, current, after)
	for _, statement := range before.lostIn(after) {
		t.Errorf("true of the release, but no longer: %s", statement)
	}
	t.Logf("%d statements of the release, %d now", len(before), len(after))
}

func TestCompatibleCommands(t *testing.T) {
	wantCompatible(t, func(t *testing.T, v version, seen surface) {
		for _, program := range []string{"imaflow", "imaflow-agent"} {
			help := v.output(t, program, "--help")
			seen.addHelp(program, help)
			for _, match := range helpCommand.FindAllStringSubmatch(help, -1) {
				seen.addHelp(program+" "+match[1], v.output(t, program, append(strings.Fields(match[1]), "--help")...))
			}
		}
	}, "imaflow policy learn reads $IMAFLOW_KEY for --key", "imaflow-agent run has --once", "imaflow verify takes 1 arguments")
}

func TestCompatibleJSON(t *testing.T) {
	host := swtpm.Start(t, "sha256")
	wantCompatible(t, func(t *testing.T, v version, seen surface) {
		for _, c := range fixture.All(t) {
			log := c.Path("binary_runtime_measurements")
			seen.addJSON(t, "decode", v.output(t, "imaflow", "decode", log))
			args := []string{"verify", "--json", log}
			if len(c.Quotes(t)) > 0 {
				args = append(args, "--key", c.Path("ak.pem"), "--quote", c.Path("quote.msg"), "--signature", c.Path("quote.sig"),
					"--nonce", c.Text(t, "nonce.hex"), "--pcr-values", c.Path("pcrs.json"))
			}
			seen.addJSON(t, "verify", v.output(t, "imaflow", args...))
		}
		seen.addJSON(t, "bench", v.output(t, "imaflow", "bench", "--json", "--duration=1ms"))
		seen.addJSON(t, "doctor", v.output(t, "imaflow-agent", "doctor", "--json", "--host-root", t.TempDir(), "--state", t.TempDir(),
			"--tpm", host.Socket, "--log", host.Log, "--boot-id-file", host.BootIDFile))
		observeJSONLines(t, v, seen)
	}, "verify .devices[].active.targets[].len is float64", "verify .anomalies[].kind is string", "decode .record is float64", "doctor .name is string")
}

// observeJSONLines hides ClickHouse from the demo, which then writes the JSON Lines sink to a file.
func observeJSONLines(t *testing.T, v version, seen surface) {
	demo := exec.CommandContext(t.Context(), v(t, "imaflow"), "demo", "--exit")
	demo.Dir = t.TempDir()
	demo.Env = []string{"HOME=" + t.TempDir(), "PATH=" + t.TempDir()}
	if output, err := demo.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, output)
	}
	files := must(filepath.Glob(filepath.Join(demo.Dir, "*.jsonl")))
	if len(files) == 0 {
		t.Log("JSON Lines are not compared: this machine has a system-wide libchdb")
		return
	}
	rowType := regexp.MustCompile(`^\{"type":"(\w+)"`)
	for line := range strings.Lines(string(must(os.ReadFile(files[0])))) {
		seen.addJSON(t, "JSON Lines "+rowType.FindStringSubmatch(line)[1], line)
	}
}

func TestCompatibleFleet(t *testing.T) {
	wantCompatible(t, func(t *testing.T, v version, seen surface) {
		database := servers.StartClickHouse(t, servers.ClickHouseOptions{Proxy: true})
		s := newSite(t, servers.StartKafka(t, servers.KafkaOptions{}), "--clickhouse", database.DSN)
		v.startProcessor(t, s, "--listen=127.0.0.1:0")
		sendVariedFleet(t, v, s)
		observeTopics(t, v, s, seen)
		observeViews(t, s, seen)
		observeQuestions(t, v, s, seen)
		observeMetrics(t, s, database, seen)
		s.processor.stop(t)
	}, "ima.anomalies .boot_id is string", "ima.logs has the header quote-signature", "ima.control .beacon is string",
		"view hosts has attested_records UInt64", "metric imaflow_anomalies_total has the labels {kind,severity}")
}

// sendVariedFleet gives every view, topic and question something to show.
func sendVariedFleet(t *testing.T, v version, s *site) {
	for _, host := range []string{"all-targets-6.12", "lifecycle-6.1", "tcb-mixed-6.12"} {
		c := loadCapture(t, host)
		s.enrol(t, host, c.Read(t, "ak.pem"))
		s.produce(t, c.whole(host))
	}
	for host, image := range map[string]string{"usual-1": "aa", "usual-2": "aa", "usual-3": "aa", "unusual": "bb"} {
		verity := "target_name=verity,target_version=1.9.0,hash_failed=V,verity_algorithm=sha256,root_digest=" + strings.Repeat(image, 32) + ";"
		s.produce(t, s.enrolledMachine(t, host).measure(volume{"root", 0}.activate(verity)...).quoted())
	}
	s.produce(t, newMachine("stranger").quoted(), message{host: "unusable"})
	host := enrolAgentHost(t, v, s, "agent")
	v.output(t, "imaflow-agent", host.arguments("--once")...)
	s.settle(t)
}

func observeTopics(t *testing.T, v version, s *site, seen surface) {
	for _, topic := range []string{logsTopic, anomaliesTopic, rejectedTopic, "ima.control"} {
		for key, records := range s.consume(t, topic) {
			for _, record := range records {
				if topic != logsTopic || key == "agent" {
					for name := range headersOf(record) {
						seen.add("%s has the header %s", topic, name)
					}
				}
				if topic == anomaliesTopic || topic == "ima.control" {
					seen.addJSON(t, topic, string(record.Value))
				}
			}
		}
	}
	seen.addJSON(t, "alerts", v.output(t, "imaflow", "alerts", "--json", "--no-follow", "--brokers", s.broker.Brokers))
}

type viewColumn struct{ View, Name, Type string }

func (s *site) viewColumns(t testing.TB) []viewColumn {
	t.Helper()
	return rows[viewColumn](t, s, `SELECT table AS view, name, type FROM system.columns WHERE database = currentDatabase()
		AND table IN (SELECT name FROM system.tables WHERE database = currentDatabase() AND engine = 'View') ORDER BY table, position`)
}

func observeViews(t *testing.T, s *site, seen surface) {
	for _, c := range s.viewColumns(t) {
		seen.add("view %s has %s %s", c.View, c.Name, c.Type)
	}
}

// observeQuestions asks each of the release's questions, with all of its parameters.
func observeQuestions(t *testing.T, v version, s *site, seen surface) {
	digest := s.texts(t, "digest", "measurements")["tcb-mixed-6.12"]
	for _, question := range []string{
		"root-digests ratio=0.5", "digest-outliers ratio=0.5", "ciphers host=agent", "unencrypted host=unusual", "not-attested",
		"device-history host=unusual name=root", "changes minutes=60 host=unusual", "ran-hash hash=" + digest[len(digest)-1],
		"recent-anomalies minutes=60 severity=info host=stranger",
	} {
		words := strings.Fields(question)
		answer := v.output(t, "imaflow", slices.Concat([]string{"query", "--json"}, s.database, words, []string{"limit=100"})...)
		if answer == "" {
			t.Errorf("%s has no answer", question)
		}
		seen.addJSON(t, "query "+words[0], answer)
	}
}

func observeMetrics(t *testing.T, s *site, database *servers.Database, seen surface) {
	address := regexp.MustCompile(`serving metrics.* address=(\S+)`).FindStringSubmatch(s.processor.log())[1]
	scrapeUntil := func(names ...string) {
		s.processor.await(t, "there are the metrics "+strings.Join(names, ", "), func() bool {
			response := must(http.Get("http://" + address + "/metrics"))
			defer response.Body.Close()
			exposition := string(must(io.ReadAll(response.Body)))
			seen.addMetrics(exposition)
			return !slices.ContainsFunc(names, func(name string) bool { return !strings.Contains(exposition, "\n"+name+"{") })
		})
	}
	// These have no series until they are first counted, and the last needs a failure.
	scrapeUntil("imaflow_hosts", "imaflow_lag_messages")
	database.Proxy.Refuse()
	s.produce(t, newMachine("late").quoted())
	scrapeUntil("imaflow_failures_total")
	database.Proxy.Heal()
}
