package agent

import (
	"bytes"
	"compress/gzip"
	"crypto"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/fstest"
	"time"

	"github.com/imaflow/imaflow/decode"
	"github.com/imaflow/imaflow/ingest"
	"github.com/imaflow/imaflow/ingest/agent/internal/tpm"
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
		FirmwareLog: host.BootIDFile, // Only its presence and size are checked.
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
	system["etc/ima/ima-policy"] = &fstest.MapFile{Data: []byte(dmRule)}
	weak := swtpm.Start(t, "sha1")
	config.Host, config.TPM, config.Log = "web", weak.Socket, weak.Log
	broker.CreateTopic(ingest.TopicLogs, 1)
	broker.CreateTopic(ingest.TopicControl, 1)
	expect("devices:warning duplicates:warning tpm:warning certificate:warning beacon:warning")

	var packed bytes.Buffer
	packer := gzip.NewWriter(&packed)
	_, _ = packer.Write([]byte("CONFIG_IMA=y\nCONFIG_IMA_DISABLE_HTABLE=y\n"))
	_ = packer.Close()
	system["proc/config.gz"] = &fstest.MapFile{Data: packed.Bytes()}
	config.TPM, config.Log = host.Socket, host.Log
	host.Measure(swtpm.AfterBootAggregate(t, "lifecycle-6.12"))
	if err := control.NewPublisher(config.Cluster, []byte("secret")).Publish(t.Context(), true); err != nil {
		t.Fatal(err)
	}
	expect("certificate:warning")
	vendor, keys := swtpm.NewAuthority(t, "vendor", nil), func(socket string) []*tpm.EK {
		found, err := (&tpm.TPM{Path: socket}).Endorsement(t.Context(), nil)
		if err != nil {
			t.Fatal(err)
		}
		return found.Keys
	}
	config.EKCertificate = filepath.Join(t.TempDir(), "ek.der")
	for _, step := range []struct {
		content []byte
		want    string
	}{
		{[]byte("<html>"), "ek:problem"},
		{vendor.Certify(keys(weak.Socket)[1].Public), "certificate:warning"},
		{vendor.Certify(keys(host.Socket)[1].Public), ""},
	} {
		if err := os.WriteFile(config.EKCertificate, step.content, 0o600); err != nil {
			t.Fatal(err)
		}
		expect(step.want)
	}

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
		if _, problem := decidingRule(policy); (problem == "") != fine {
			t.Errorf("%q: %q", policy, problem)
		}
	}
}

func TestPolicyCheckTellsALoadedPolicyFromAReplaceableOne(t *testing.T) {
	const gone, hidden, shown, sealed = 0, 0o200, 0o600, 0o400
	booted := time.Unix(1_800_000_000, 0)
	old, young := booted.Add(-time.Hour), booted.Add(time.Hour)
	for name, c := range map[string]struct {
		mode          os.FileMode
		rules, config string
		saved         *fstest.MapFile
		want          Outcome
		detail        string
	}{
		"the command line alone":    {mode: hidden, want: Warned, detail: "root can replace"},
		"a file that is not loaded": {mode: hidden, saved: &fstest.MapFile{Data: []byte(dmRule)}, want: Warned, detail: "root can replace"},
		"loaded by someone":         {mode: gone, want: Warned, detail: "rules are unknown"},
		"loaded at boot":            {mode: gone, saved: &fstest.MapFile{Data: []byte(dmRule), ModTime: old}, want: Passed},
		"saved after a load":        {mode: gone, saved: &fstest.MapFile{Data: []byte(dmRule), ModTime: young}, want: Warned, detail: "newer than this boot"},
		"loaded without the rule":   {mode: gone, saved: &fstest.MapFile{Data: []byte("measure func=BPRM_CHECK\n")}, want: Failed},
		"built-in rules shown":      {mode: shown, rules: "measure func=CRITICAL_DATA \n", want: Warned, detail: "root can replace"},
		"the same rule loaded":      {mode: sealed, rules: "measure func=CRITICAL_DATA \n", want: Passed},
		"loaded rules shown":        {mode: shown, rules: dmRule, want: Passed},
		"appendable, no file":       {mode: hidden, config: "CONFIG_IMA_WRITE_POLICY=y", want: Warned, detail: "root can replace"},
		"appendable, with the file": {mode: hidden, config: "CONFIG_IMA_WRITE_POLICY=y", saved: &fstest.MapFile{Data: []byte(dmRule)}, want: Warned, detail: "does not show"},
	} {
		dir := t.TempDir()
		if c.mode != gone {
			if err := os.WriteFile(filepath.Join(dir, "policy"), []byte(c.rules), c.mode); err != nil {
				t.Fatal(err)
			}
		}
		system := fstest.MapFS{
			"proc/cmdline":              {Data: []byte("ima_policy=critical_data\n")},
			"proc/stat":                 {Data: fmt.Appendf(nil, "ctxt 1\nbtime %d\n", booted.Unix())},
			"proc/sys/kernel/osrelease": {Data: []byte("6.1\n")},
			"boot/config-6.1":           {Data: []byte("CONFIG_IMA=y\n" + c.config)},
		}
		if c.saved != nil {
			system[bootPolicy] = c.saved
		}
		d := doctor{Config: Config{Log: filepath.Join(dir, "log")}, system: system, devices: map[string]bool{"root": true}}
		if d.checkPolicy(); len(d.checks) != 1 || d.checks[0].Outcome != c.want || !strings.Contains(d.checks[0].Detail, c.detail) {
			t.Errorf("%s: %+v", name, d.checks)
		}
	}
}

func diagnosed(t *testing.T, host *swtpm.Host, name string) Check {
	t.Helper()
	config := Config{TPM: host.Socket, Log: host.Log, BootIDFile: host.BootIDFile, StateDir: t.TempDir()}
	checks, err := Diagnose(t.Context(), config, fstest.MapFS{})
	i := slices.IndexFunc(checks, func(c Check) bool { return c.Name == name })
	if err != nil || i < 0 {
		t.Fatalf("no check of the %s: %v, %+v", name, err, checks)
	}
	return checks[i]
}

func TestReplayCheck(t *testing.T) {
	for name, c := range map[string]struct {
		happen func(*swtpm.Host)
		want   Outcome
	}{
		"nothing":     {func(*swtpm.Host) {}, Passed},
		"hibernation": {(*swtpm.Host).RestartTPM, Failed},
		"hibernation, and the resuming kernel's boot_aggregate": {func(h *swtpm.Host) {
			log, _ := os.ReadFile(h.Log)
			h.Reboot()
			_ = os.WriteFile(h.Log, log, 0o600)
		}, Failed},
		"a record lost at kexec":        {func(h *swtpm.Host) { h.Extend(decode.Record{PCR: 10, Data: []byte("lost")}) }, Failed},
		"another user of the log's PCR": {func(h *swtpm.Host) { h.Extend(decode.Record{PCR: 11, Data: []byte("ready")}) }, Failed},
	} {
		t.Run(name, func(t *testing.T) {
			host := swtpm.Start(t, "sha256")
			host.Measure(swtpm.AfterBootAggregate(t, "per-rule-templates-6.12"))
			c.happen(host)
			if check := diagnosed(t, host, "replay"); check.Outcome != c.want {
				t.Errorf("%+v", check)
			}
		})
	}
}

func TestReplayOfAPaddedBank(t *testing.T) {
	capture := fixture.Named("padded-banks-6.1")
	var batch decode.Batch
	var values map[string]map[uint32]string
	if err := errors.Join(batch.Unmarshal(capture.Log(t)), json.Unmarshal(capture.Read(t, "pcrs.json"), &values)); err != nil {
		t.Fatal(err)
	}
	r := replay{hash: crypto.SHA384, registers: map[uint32]*register{}}
	r.extend(batch.Records)
	if value, _ := hex.DecodeString(values["sha384"][10]); !r.registers[10].held(value) {
		t.Error("the replay is not the TPM's")
	}
}

func TestEachRefusalOfTheHierarchyHasItsFix(t *testing.T) {
	for fix, command := range map[string][]string{
		"hex:DIGITS":             {"tpm2_changeauth", "-c", "e", "secret"},
		"enable it in the firmw": {"tpm2_hierarchycontrol", "-C", "p", "ehEnable", "clear"},
	} {
		host := swtpm.Start(t, "sha256")
		if output, err := exec.Command(fixture.Tool(t, command[0]), append(command[1:], "-T", "swtpm:path="+host.Socket)...).CombinedOutput(); err != nil {
			t.Fatalf("%v: %s", err, output)
		}
		if check := diagnosed(t, host, "tpm"); check.Outcome != Failed || !strings.Contains(check.Fix, fix) {
			t.Errorf("after %s: %+v", command[0], check)
		}
	}
}
