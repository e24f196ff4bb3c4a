package deploy_test

import (
	"encoding/json"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/imaflow/imaflow/testdata/fixture"
	"github.com/imaflow/imaflow/testdata/fixture/servers"
)

func output(t *testing.T, commandLine string) string {
	words := strings.Fields(commandLine)
	text, err := exec.Command(servers.Binary(t, words[0]), words[1:]...).Output()
	if len(text) == 0 {
		t.Fatal(commandLine, err)
	}
	return string(text)
}

func read(t *testing.T, path string) string {
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

// A misspelt variable is ignored without a word, so each is looked up in its command's help.
func TestFilesUseOnlySettingsThatExist(t *testing.T) {
	commandOf := map[string]string{
		"docker/compose.yaml":              "imaflow run, imaflow serve",
		"kubernetes/processor.yaml":        "imaflow run",
		"kubernetes/agent.yaml":            "imaflow-agent run",
		"release/debian/control":           "imaflow-agent run",
		"release/debian/postinst":          "imaflow-agent run",
		"systemd/imaflow.default":          "imaflow run",
		"systemd/imaflow.service":          "imaflow run",
		"systemd/imaflow-agent.default":    "imaflow-agent run",
		"systemd/imaflow-agent.service":    "imaflow-agent run",
		"systemd/imaflow-alerts.default":   "imaflow alerts",
		"systemd/imaflow-alerts.service":   "imaflow alerts",
		"systemd/imaflow-serve.default":    "imaflow serve",
		"systemd/imaflow-serve.service":    "imaflow serve",
		"kubernetes/serve.yaml":            "imaflow serve",
		"prometheus/rules.yml":             "imaflow run",
		"grafana/dashboards/pipeline.json": "imaflow run",
	}
	variable, flag := regexp.MustCompile(`IMAFLOW_\w+`), regexp.MustCompile(`--[a-z][a-z-]+`)
	otherProgram := regexp.MustCompile(`(docker compose|systemctl|test: \[CMD).*`)
	for _, path := range slices.Sorted(maps.Keys(commandOf)) {
		help, text := "", otherProgram.ReplaceAllString(read(t, path), "")
		for command := range strings.SplitSeq(commandOf[path], ",") {
			help += output(t, command+" --help")
		}
		for _, kind := range []*regexp.Regexp{variable, flag} {
			for _, name := range kind.FindAllString(text, -1) {
				if !slices.Contains(kind.FindAllString(help, -1), name) {
					t.Errorf("%s uses %s, which %s does not have", path, name, commandOf[path])
				}
			}
		}
	}
}

func TestComposeIsPrivateAndItsFilesExist(t *testing.T) {
	compose := read(t, "docker/compose.yaml")
	for pattern, good := range map[string]func(string) bool{
		`ports: (.*)`:        regexp.MustCompile(`^\["127\.0\.0\.1:\d+:\d+"\]$`).MatchString,
		`PASSWORD: (.*)`:     regexp.MustCompile(`^\$\{\w+:\?.*\}$`).MatchString,
		`\$\{(\w+)_PASSWORD`: func(name string) bool { return strings.Contains(read(t, "docker/make-env"), " "+name) },
		`(\.\.?/[^:\s]+):/`: func(path string) bool {
			_, err := os.Stat(filepath.Join("docker", path))
			return err == nil
		},
	} {
		matches := regexp.MustCompile(pattern).FindAllStringSubmatch(compose, -1)
		if len(matches) == 0 {
			t.Error("nothing matches", pattern)
		}
		for _, match := range matches {
			if !good(match[1]) {
				t.Error("wrong:", match[0])
			}
		}
	}
}

func TestDoctorAcceptsTheIMAPolicy(t *testing.T) {
	dir := t.TempDir()
	for name, content := range map[string][]byte{"policy": []byte(read(t, "ima/ima-policy")), "log": fixture.Named("uefi-6.12").Log(t)} {
		if err := os.WriteFile(filepath.Join(dir, name), content, 0o600); err != nil {
			t.Fatal(err)
		}
	}
	checks := output(t, "imaflow-agent doctor --json --host-root "+dir+" --state "+dir+" --tpm "+dir+"/none --log "+dir+"/log")
	for line := range strings.Lines(checks) {
		var check struct{ Name, Detail string }
		if json.Unmarshal([]byte(line), &check) == nil && check.Name == "policy" && check.Detail == "a rule measures device-mapper" {
			return
		}
	}
	t.Error(checks)
}
