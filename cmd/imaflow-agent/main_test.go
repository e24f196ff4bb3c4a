package main

import (
	"bytes"
	"debug/elf"
	"encoding/pem"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/imaflow/imaflow/cmd/internal/program"
	"github.com/imaflow/imaflow/ingest"
	"github.com/imaflow/imaflow/testdata/fixture"
	"github.com/imaflow/imaflow/testdata/fixture/servers"
	"github.com/imaflow/imaflow/testdata/fixture/swtpm"
)

func TestBinaryIsSmallAndStatic(t *testing.T) {
	for _, arch := range []string{"amd64", "arm64"} {
		if arch == "arm64" && os.Getenv("CI") == "" {
			continue // A cold build for a second architecture takes a minute.
		}
		path := filepath.Join(t.TempDir(), "agent")
		build := exec.Command("go", "build", "-ldflags=-s -w", "-o", path, ".")
		build.Env = append(os.Environ(), "CGO_ENABLED=0", "GOOS=linux", "GOARCH="+arch)
		if output, err := build.CombinedOutput(); err != nil {
			t.Fatalf("%v\n%s", err, output)
		}
		content, err := os.ReadFile(path)
		if err != nil {
			t.Fatal(err)
		}
		binary, err := elf.NewFile(bytes.NewReader(content))
		if err != nil {
			t.Fatal(err)
		}
		if dynamic := binary.Section(".interp") != nil; dynamic || len(content) > 15_000_000 {
			t.Errorf("%s: %d bytes, dynamic: %v", arch, len(content), dynamic)
		}
	}
}

func TestLinksNoServerOrStorageCode(t *testing.T) {
	packages, err := exec.Command("go", "list", "-deps", ".").Output()
	if err != nil || !bytes.Contains(packages, []byte("kafka-go")) {
		t.Fatalf("go list: %v", err)
	}
	for _, unwanted := range []string{"ClickHouse", "franz-go", "prometheus", "imaflow/sink", "imaflow/verify", "imaflow/deploy"} {
		if bytes.Contains(packages, []byte(unwanted)) {
			t.Errorf("the agent links %s", unwanted)
		}
	}
}

func TestCommands(t *testing.T) {
	host, broker := swtpm.Start(t, "sha256"), servers.StartKafka(t, servers.KafkaOptions{MutualTLS: true, SASL: true})
	broker.CreateTopic(ingest.TopicLogs, 1)
	state := t.TempDir()
	run := func(wantExit int, wantOutput string, args ...string) []byte {
		t.Helper()
		command := exec.Command(servers.Binary(t, "imaflow-agent"), args...)
		command.Env = []string{
			"IMAFLOW_TPM=" + host.Socket, "IMAFLOW_STATE=" + state, "IMAFLOW_LOG=" + host.Log, "IMAFLOW_BOOT_ID_FILE=" + host.BootIDFile,
			"IMAFLOW_HOST=web", "IMAFLOW_BROKERS=" + broker.Brokers, "IMAFLOW_KAFKA_TLS_CA=" + broker.CAFile,
			"IMAFLOW_KAFKA_TLS_CERT=" + broker.CertFile, "IMAFLOW_KAFKA_TLS_KEY=" + broker.KeyFile,
			"IMAFLOW_KAFKA_SASL=scram-sha-512", "IMAFLOW_KAFKA_USER=" + servers.User, "IMAFLOW_KAFKA_PASSWORD=" + servers.Password,
		}
		var stderr strings.Builder
		command.Stderr = &stderr
		stdout, _ := command.Output()
		output := string(stdout) + stderr.String()
		if exit := command.ProcessState.ExitCode(); exit != wantExit || !strings.Contains(output, wantOutput) || strings.Contains(output, servers.Password) {
			t.Errorf("%q: exit %d, want %d and %q in:\n%s", args, exit, wantExit, wantOutput, output)
		}
		return stdout
	}
	run(0, "imaflow-agent ", "--version")
	run(0, "--once", "run", "--help")
	block, rest := pem.Decode(run(0, "PUBLIC KEY", "key"))
	if block == nil || len(rest) > 0 {
		t.Fatal("key prints more or less than one PEM block")
	}
	if tpm2b := run(0, "", "key", "--key-format=tpm2b"); !bytes.HasSuffix(tpm2b, block.Bytes[len(block.Bytes)-32:]) {
		t.Error("the two forms are of different keys")
	}
	run(program.ExitFindings, "ima_policy=critical_data", "doctor", "--host-root", t.TempDir())
	host.Measure(swtpm.AfterBootAggregate(t, "lifecycle-6.12"))
	run(0, `{"name":"brokers","outcome":"ok"`, "doctor", "--json", "--host-root", t.TempDir())
	run(0, "records=151 quoted=true", "run", "--once")
	run(0, "enrol the host again", "run", "--once", "--key-label=2")
	run(0, "quoted=false", "run", "--once", "--tpm", filepath.Join(state, "absent"))
	run(program.ExitUnusable, "neither a TPM device nor a socket", "run", "--once", "--tpm", host.Log)
	run(program.ExitUnusable, "cannot open the IMA log", "run", "--log", filepath.Join(state, "absent"))
	run(program.ExitUnusable, "imaflow-agent doctor says", "run", "--once", "--log", filepath.Join(state, "absent"))
	run(program.ExitUnusable, "record 1", "run", "--log", fixture.Named("lifecycle-6.12").Path("steps.txt"))
	run(program.ExitUnusable, "control character", "run", "--host", "a\tb")
	run(program.ExitUnusable, "negative", "run", "--quote-interval=-1s")
}

func TestEndorsementPasswordInHex(t *testing.T) {
	host, file := swtpm.Start(t, "sha256"), filepath.Join(t.TempDir(), "password")
	if output, err := exec.Command(fixture.Tool(t, "tpm2_changeauth"), "-T", "swtpm:path="+host.Socket, "-c", "e", "hex:61ff0d0a").CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	for content, want := range map[string]string{
		"hex:61ff0d0a": "PUBLIC KEY", "\ufeffhex:0x61FF0D0A\r\n": "PUBLIC KEY", "a\xff\r\n": "missing or wrong", "hex:61f": "pairs of hex digits",
	} {
		if err := os.WriteFile(file, []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
		output, _ := exec.Command(servers.Binary(t, "imaflow-agent"), "key", "--tpm", host.Socket, "--state", t.TempDir(), "--endorsement-auth-file", file).CombinedOutput()
		if !strings.Contains(string(output), want) {
			t.Errorf("%q: want %q in %s", content, want, output)
		}
	}
}
