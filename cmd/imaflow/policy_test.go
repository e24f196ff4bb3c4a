package main

import (
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/imaflow/imaflow/cmd/internal/program"
	"github.com/imaflow/imaflow/testdata/fixture"
	"github.com/imaflow/imaflow/testdata/fixture/servers"
)

func TestPolicyCommands(t *testing.T) {
	capture, dir := fixture.Named("tcb-mixed-6.12"), t.TempDir()
	run := func(exit int, want string, args ...string) string {
		t.Helper()
		var stdout, stderr bytes.Buffer
		command := exec.Command(servers.Binary(t, "imaflow"), args...)
		command.Dir, command.Stdout, command.Stderr = capture.Dir, &stdout, &stderr
		if err := command.Run(); command.ProcessState == nil {
			t.Fatal(err)
		}
		if got := command.ProcessState.ExitCode(); got != exit || !strings.Contains(stdout.String()+stderr.String(), want) || exit == program.ExitUnusable && stdout.Len() > 0 {
			t.Errorf("%v: exit %d, want %d and %q\n%s%s", args, got, exit, want, &stdout, &stderr)
		}
		return stdout.String()
	}
	save := func(name, text string) string {
		t.Helper()
		path := filepath.Join(dir, name)
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		return path
	}

	const log = "binary_runtime_measurements"
	learned := run(0, "cipher_string: aes-xts-plain64", "policy", "learn", "--key", "ak.pem", "--quote", "quote.msg", "--signature", "quote.sig", "--pcr-values", "quote.pcrs", log)
	good := save("good.yaml", learned)
	run(0, "Valid: 3 rules", "policy", "check", good)
	run(0, "", "verify", "--policy", good, log)
	run(program.ExitFindings, `has key_size "64" in target 0; rule "secure" wants key_size 128`,
		"verify", "--policy", save("stricter.yaml", strings.ReplaceAll(learned, "key_size: 64", "key_size: 128")), log)
	run(program.ExitUnusable, `typo.yaml: line 3: unknown key "requird": did you mean "required"?`,
		"policy", "check", save("typo.yaml", "version: 1\r\nrules:\r\n- {name: r, requird: true}\r\n"))
	run(program.ExitUnusable, "a policy is a YAML or JSON text file", "policy", "check", log)
	run(program.ExitUnusable, "not attested", "policy", "learn", "--key", fixture.Named("tcb-mixed-6.1").Path("ak.pem"), "--quote", "quote.msg", "--signature", "quote.sig", log)
}
