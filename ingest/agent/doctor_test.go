package agent

import (
	"bytes"
	"compress/gzip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/imaflow/imaflow/ingest"
	"github.com/imaflow/imaflow/ingest/internal/control"
	"github.com/imaflow/imaflow/testdata/fixture"
	"github.com/imaflow/imaflow/testdata/fixture/servers"
	"github.com/imaflow/imaflow/testdata/fixture/swtpm"
)

func TestDiagnose(t *testing.T) {
	host, broker := swtpm.Start(t, "sha256"), servers.StartKafka(t, servers.KafkaOptions{})
	config := Config{
		Cluster: ingest.Cluster{Brokers: []string{broker.Brokers}},
		Host:    "localhost", TPM: host.Socket + ".absent", Log: host.Log, BootIDFile: host.BootIDFile, StateDir: t.TempDir(),
	}
	system := fstest.MapFS{
		"proc/sys/kernel/osrelease": {Data: []byte("6.12\n")},
		"boot/config-6.12":          {Data: fixture.Named("lifecycle-6.12").Read(t, "settings.txt")},
		"sys/block/dm-0/dm/name":    {Data: []byte("flip\n")},
	}
	expect := func(notPassed string) {
		t.Helper()
		checks, err := Diagnose(t.Context(), config, system)
		var got []string
		for _, check := range checks {
			if (check.Outcome == Passed) != (check.Fix == "") {
				t.Errorf("a fix goes with every finding and no other check: %+v", check)
			}
			if check.Outcome != Passed {
				got = append(got, check.Name+":"+string(check.Outcome))
			}
		}
		if err != nil || strings.Join(got, " ") != notPassed {
			t.Errorf("got %v, %v, want %s\n%+v", got, err, notPassed, checks)
		}
	}
	expect("policy:problem devices:warning duplicates:warning tpm:problem identity:warning brokers:problem")

	system["proc/cmdline"] = &fstest.MapFile{Data: []byte("quiet ima_policy=\"tcb|critical_data\"\n")}
	config.Host, config.TPM = "web", swtpm.Start(t, "sha1").Socket
	broker.CreateTopic(ingest.TopicLogs, 1)
	broker.CreateTopic(ingest.TopicControl, 1)
	expect("devices:warning duplicates:warning tpm:warning beacon:warning")

	var packed bytes.Buffer
	packer := gzip.NewWriter(&packed)
	_, _ = packer.Write([]byte("CONFIG_IMA=y\nCONFIG_IMA_DISABLE_HTABLE=y\n"))
	_ = packer.Close()
	system["proc/config.gz"] = &fstest.MapFile{Data: packed.Bytes()}
	config.TPM = host.Socket
	host.Measure(swtpm.AfterBootAggregate(t, "lifecycle-6.12"))
	if err := control.NewPublisher(config.Cluster, []byte("secret")).Publish(t.Context(), true); err != nil {
		t.Fatal(err)
	}
	expect("")

	if _, err := Key(t.Context(), config); err != nil {
		t.Fatal(err)
	}
	config.KeyLabel = "changed"
	for path, content := range map[string][]byte{
		filepath.Join(filepath.Dir(host.Log), "policy"): []byte("measure func=BPRM_CHECK\n"),
		filepath.Join(config.StateDir, "state.json"):    []byte(`{"version":2}`),
		host.Log: swtpm.AfterBootAggregate(t, "lifecycle-6.12"),
	} {
		if err := os.WriteFile(path, content, 0o600); err != nil {
			t.Fatal(err)
		}
	}
	expect("log:problem policy:problem tpm:problem state:problem")
}

func TestPolicyProblem(t *testing.T) {
	for policy, fine := range map[string]bool{
		"measure func=CRITICAL_DATA \n":                                          true,
		"\nmeasure func=CRITICAL_DATA label=selinux|device-mapper pcr=11\n":      true,
		"dont_measure func=CRITICAL_DATA label=selinux\n" + dmRule:               true,
		"measure func=CRITICAL_DATA label=selinux\n":                             false,
		"dont_measure func=CRITICAL_DATA\n" + dmRule:                             false,
		"measure func=CRITICAL_DATA label=device-mapper template=ima-ng\n":       false,
		"# measure func=CRITICAL_DATA\nmeasure func=FILE_CHECK mask=^MAY_READ\n": false,
	} {
		if problem := policyProblem(policy); (problem == "") != fine {
			t.Errorf("%q: %q", policy, problem)
		}
	}
}
