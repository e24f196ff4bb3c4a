package main

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/imaflow/imaflow/bench"
	"github.com/imaflow/imaflow/ingest"
	"github.com/imaflow/imaflow/testdata/fixture"
	"github.com/imaflow/imaflow/testdata/fixture/servers"
	"github.com/imaflow/imaflow/verify"
)

// operatorRig is a processor with three hosts, and an operator who has only that role.
type operatorRig struct {
	t        *testing.T
	dir      string
	kafka    *servers.Broker
	database *servers.Database
	producer *ingest.Producer
	// weak has a weak cipher. It and prod have the label env=prod.
	weak, prod, lab *bench.Host
}

func (r *operatorRig) write(name, content string) string {
	path := filepath.Join(r.dir, name)
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		r.t.Fatal(err)
	}
	return path
}

func newOperatorRig(t *testing.T) *operatorRig {
	grants, err := os.ReadFile(filepath.Join(fixture.Root(), "deploy", "clickhouse", "grants.sql"))
	if err != nil {
		t.Fatal(err)
	}
	fleet := bench.NewFleet(bench.Config{Hosts: 3, Mix: bench.Steady, KeepLog: true})
	r := &operatorRig{
		t: t, dir: t.TempDir(), kafka: servers.StartKafka(t, servers.KafkaOptions{}),
		database: servers.StartClickHouse(t, servers.ClickHouseOptions{Grants: string(grants)}),
		weak:     fleet.Hosts[0], prod: fleet.Hosts[1], lab: fleet.Hosts[2],
	}
	r.weak.ID, r.prod.ID, r.lab.ID = "weak", "prod", "lab/'1"
	r.write("weak.pem", string(r.weak.PublicKey()))
	r.write("prod.pem", string(r.prod.PublicKey()))
	_ = os.Mkdir(filepath.Join(r.dir, "escaped"), 0o700)
	r.write("escaped/lab%2F'1.pem", string(r.lab.PublicKey()))
	processor := servers.StartProcess(t, servers.Binary(t, "imaflow"), "run", "--brokers", r.kafka.Brokers, "--topic-prefix", "test.",
		"--clickhouse", r.database.As("imaflow_processor"), "--keys", r.dir, "--partitions", "1", "--trust-plain-nonces", "--verdict-ttl", "1h", "--silent-after", "0",
		"--policy", r.write("policy.yaml", "version: 1\n"),
		"--inventory", r.write("hosts.csv", "\ufeffHost;Env\r\nweak;prod\r\nprod;prod\r\nlab/'1;lab\r\n"))
	processor.AwaitLog("partitions")
	r.producer = ingest.NewProducer(ingest.Cluster{Brokers: []string{r.kafka.Brokers}, TopicPrefix: "test."})
	t.Cleanup(r.producer.Close)
	r.send(r.weak.Next(), r.prod.Next(), r.lab.Next())
	r.weak.Plant(bench.WeakCipher)
	r.send(r.weak.Next())
	r.awaitVerdict("weak", verify.Untrusted)
	r.awaitVerdict("prod", verify.Trusted)
	r.awaitVerdict(r.lab.ID, verify.Trusted)
	return r
}

func (r *operatorRig) send(messages ...bench.Message) {
	for _, m := range messages {
		message := ingest.Message{Host: m.Host, BootID: m.BootID, FirstRecord: m.FirstRecord, Records: m.Records, Quote: m.Quote, Signature: m.Signature, Nonce: m.Nonce}
		servers.Await(r.t, "Kafka to take a message", func() bool { return r.producer.Send(r.t.Context(), message) == nil })
	}
}

func (r *operatorRig) try(args ...string) (output string, exit int) {
	cmd := exec.Command(servers.Binary(r.t, "imaflow"), args...)
	cmd.Dir, cmd.Env = r.dir, []string{
		"IMAFLOW_CLICKHOUSE=" + r.database.As("imaflow_operator"), "IMAFLOW_BROKERS=" + r.kafka.Brokers, "IMAFLOW_TOPIC_PREFIX=test.",
	}
	text, _ := cmd.CombinedOutput()
	return string(text), cmd.ProcessState.ExitCode()
}

func (r *operatorRig) expect(exit int, want string, args ...string) string {
	r.t.Helper()
	output, got := r.try(args...)
	if got != exit || !strings.Contains(output, want) {
		r.t.Fatalf("imaflow %q: exit %d, want %d and %q in:\n%s", args, got, exit, want, output)
	}
	r.t.Logf("imaflow %q\n%s", args, output)
	return output
}

func (r *operatorRig) awaitVerdict(host string, want verify.Trust) (v verify.Verdict) {
	r.t.Helper()
	servers.Await(r.t, host+" to be "+string(want), func() bool {
		output, _ := r.try("status", "--json", host)
		v = verify.Verdict{}
		return json.Unmarshal([]byte(output), &v) == nil && v.Verdict == want
	})
	return v
}

func TestAnOperatorsDay(t *testing.T) {
	t.Parallel()
	r := newOperatorRig(t)
	// Each step leaves the fleet as the next expects it.
	for _, step := range []struct {
		name string
		run  func()
	}{{"labels", r.askByLabel}, {"waive", r.waive}, {"retire", r.retire}, {"try", r.tryPolicies}, {"evidence", r.exportEvidence}} {
		if !t.Run(step.name, func(part *testing.T) { r.t = part; step.run() }) {
			return
		}
	}
}

func (r *operatorRig) askByLabel() {
	r.expect(0, `"hosts":3`, "query", "--json", "root-digests")
	r.expect(0, `"hosts":2`, "query", "--json", "root-digests", "--label", "ENV=prod")
	r.expect(0, `"example_host":"lab/'1"`, "query", "--json", "root-digests", "label=env=lab")
	r.expect(2, "not NAME=VALUE", "query", "ciphers", "--label", "prod")
	r.expect(2, "for ready-made questions", "query", "SELECT 1", "--label", "env=prod")
}

func (r *operatorRig) waive() {
	_, address := startAlertmanager(r.t, "127.0.0.1:0")
	forward := func() *servers.Process {
		p := servers.StartProcess(r.t, servers.Binary(r.t, "imaflow"), "alerts", "--brokers", r.kafka.Brokers, "--topic-prefix", "test.",
			"--from-start", "--severity", "high", "--resolve", "--alertmanager", "http://"+address)
		p.AwaitLog("forwarding")
		return p
	}
	awaitFiring := func(want int) {
		r.t.Helper()
		servers.Await(r.t, "the alerts to follow", func() bool { return len(firingAlerts(r.t, address)) == want })
	}
	forwarder := forward()
	awaitFiring(1)

	id := r.awaitVerdict("weak", verify.Untrusted).Findings[0].ID
	waive := func(more ...string) []string {
		return append([]string{"waive", "--reason", "new disk on Friday", "--by", "ops"}, more...)
	}
	r.expect(2, `Did you mean "weak"?`, waive("--for", "1h", "WEAK.example.org", id)...)
	r.expect(2, id+"  weak_cipher", waive("--for", "1h", "weak", "weak_cipher")...)
	r.expect(2, "no other that is open", waive("--for", "1h", "prod", id)...)
	r.expect(2, "every waiver ends", waive("weak", id)...)
	r.expect(2, "not a duration", waive("--for=-1h", "weak", id)...)
	r.expect(2, "--reason", "waive", "--for", "1h", "weak", id)
	for _, role := range []string{"imaflow_analyst", "imaflow_processor"} {
		r.expect(2, "needs the role imaflow_operator", waive("--for", "1h", "--clickhouse", r.database.As(role), "weak", id)...)
	}

	r.expect(0, "Waived for 7d on weak", waive("--for", "7d", "weak", id)...)
	if w := r.awaitVerdict("weak", verify.Trusted).Findings[0].Waiver; w.By != "ops" || w.Until.Sub(w.Given).Hours() != 7*24 {
		r.t.Errorf("the waiver is %+v", w)
	}
	awaitFiring(0)
	r.expect(0, `{"person":"ops","account":"imaflow_operator","reason":"new disk on Friday"}`, "query", "--json", "SELECT person, account, reason FROM actions")

	r.expect(0, "No longer waived", waive("--end", "weak", id)...)
	r.awaitVerdict("weak", verify.Untrusted)
	awaitFiring(1)

	// A forwarder that starts later ends the alerts of the one before.
	forwarder.Stop(syscall.SIGTERM)
	r.expect(0, "Retired weak", "host", "retire", "weak")
	forward()
	awaitFiring(0)
}

func (r *operatorRig) retire() {
	r.expect(2, `there is no host "gone"`, "host", "retire", "gone")
	r.expect(1, "retired", "status", "weak")
	r.expect(0, "2 hosts", "status")
	r.expect(0, `"hosts":2`, "query", "--json", "root-digests")
	r.expect(0, "ecb", "query", "ciphers", "host=weak")
	r.expect(0, "weak_cipher", "query", "recent-anomalies")

	r.expect(0, "back in service", "host", "approve", "weak")
	r.awaitVerdict("weak", verify.Untrusted)
	r.expect(2, "neither pending nor retired", "host", "approve", "weak")
	r.expect(2, "64 hex digits", "host", "approve", "--ek", "abc", "weak")

	r.expect(0, "Unpinned", "host", "unpin", "--reason", "new TPM", r.lab.ID)
	r.awaitVerdict(r.lab.ID, verify.Unknown)
	servers.Await(r.t, "a quote to be accepted anew", func() bool {
		r.send(r.lab.Quote())
		_, exit := r.try("status", r.lab.ID)
		return exit == 0
	})
}

// The processor is the judge of the trial: it is then given the same policy.
func (r *operatorRig) tryPolicies() {
	const stricter = `version: 1
builtin: {weak_cipher: off}
rules:
  - {name: lab-root, labels: {env: lab}, devices: root, targets: {type: crypt}}
  - {name: typo, labels: {stage: prod}, devices: root, required: true}
`
	const stored = "SELECT sum(version) FROM host_rows FINAL"
	r.expect(0, "0 would turn, 0 would keep their verdict with other findings, and 0 cannot", "policy", "try", "policy.yaml")
	before := r.expect(0, "", "query", stored)
	output := r.expect(0, "3 hosts tried: 2 would turn", "policy", "try", r.write("new.yaml", stricter))
	for _, want := range []string{"lab/'1: trusted -> untrusted\n  opens", "lab-root", "weak: untrusted -> trusted\n  closes", `the label "stage", which no host has`} {
		if !strings.Contains(output, want) {
			r.t.Errorf("want %q", want)
		}
	}
	r.write("allowed.sha256sum", strings.Repeat("a", 64)+"  /bin/true\n")
	r.expect(0, `{"host":"prod","before":"trusted","after":"unknown","undecided":["boot"]}`, "policy", "try", "--json", "--label", "env=prod",
		r.write("boot.yaml", "version: 1\nboot: [{name: secure, secure_boot: true}]\n"))
	r.expect(0, "Cannot tell, since a file rule needs the whole log", "policy", "try", r.write("files.yaml", "version: 1\nfiles: [{name: known, allow: [allowed.sha256sum]}]\n"))
	r.expect(2, "needs the role imaflow_operator", "policy", "try", "--clickhouse", r.database.As("imaflow_analyst"), "new.yaml")
	r.expect(0, before, "query", stored)

	r.write("policy.yaml", stricter)
	r.awaitVerdict(r.lab.ID, verify.Untrusted)
	r.awaitVerdict("weak", verify.Trusted)
	r.awaitVerdict("prod", verify.Trusted)
}

// audit runs the command that the evidence came with, with no server in its environment.
func (r *operatorRig) audit(dir string) (output string, exit int) {
	readme, err := os.ReadFile(filepath.Join(r.dir, dir, "README"))
	if err != nil {
		r.t.Fatal(err)
	}
	_, args, _ := strings.Cut(string(readme), "    imaflow ")
	cmd := exec.Command(servers.Binary(r.t, "imaflow"), strings.Fields(args)...)
	cmd.Dir, cmd.Env = filepath.Join(r.dir, dir), []string{}
	text, _ := cmd.CombinedOutput()
	r.t.Log(string(text))
	return string(text), cmd.ProcessState.ExitCode()
}

func (r *operatorRig) exportEvidence() {
	r.expect(2, "--keys", "evidence", "prod")
	r.expect(2, "no host", "evidence", "gone")

	// Messages overlap, and the newest are a stranger's: another log, under another key.
	whole, next := r.prod.Resend(), r.prod.Next()
	forged := r.lab.Resend()
	forged.Host, forged.BootID = whole.Host, whole.BootID
	r.send(whole, next, next, forged)
	r.expect(0, "Wrote evidence-prod", "evidence", "--keys", ".", "prod")
	log, err := os.ReadFile(filepath.Join(r.dir, "evidence-prod", "ima.log"))
	if want := slices.Concat(whole.Records, next.Records); err != nil || !slices.Equal(log, want) {
		r.t.Errorf("the log has %d bytes, want %d: %v", len(log), len(want), err)
	}
	if output, exit := r.audit("evidence-prod"); exit != 0 || !strings.HasPrefix(output, "ATTESTED") {
		r.t.Errorf("exit %d", exit)
	}
	r.expect(2, "not empty", "evidence", "--keys", ".", "prod")
	log[len(log)-1]++
	r.write("evidence-prod/ima.log", string(log))
	if _, exit := r.audit("evidence-prod"); exit != 1 {
		r.t.Errorf("an edited log gave exit %d", exit)
	}

	r.expect(0, "Wrote evidence-weak", "evidence", "--keys", ".", "weak")
	message := r.expect(0, "", "query", "--json", "SELECT message FROM findings WHERE host = 'weak' AND kind = 'weak_cipher'")
	var finding verify.Finding
	if err := json.Unmarshal([]byte(message), &finding); err != nil {
		r.t.Fatal(err)
	}
	if output, exit := r.audit("evidence-weak"); exit != 1 || !strings.Contains(output, finding.Message) {
		r.t.Errorf("exit %d", exit)
	}

	r.kafka.DeleteRecords("test."+ingest.TopicLogs, 0, 3)
	r.expect(2, "the records are no longer kept", "evidence", "--keys", ".", r.lab.ID)
	r.send(r.lab.Resend())
	r.expect(0, "Wrote evidence-lab%2F%271", "evidence", "--keys", ".", r.lab.ID)
}
