package main

import (
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/imaflow/imaflow/testdata/fixture"
	"github.com/imaflow/imaflow/testdata/fixture/servers"
)

func TestBootCommands(t *testing.T) {
	uki, dir := fixture.Boot("uki"), t.TempDir()
	policy, saved := filepath.Join(dir, "policy.yaml"), filepath.Join(dir, "cmdline.txt")
	const log = " --firmware-log binary_bios_measurements"
	learn := exec.Command(servers.Binary(t, "imaflow"), strings.Fields("policy learn --firmware-log ../secureboot-grub/binary_bios_measurements --cmdline cmdline"+log)...)
	learn.Dir = uki.Dir
	learnt, err := learn.Output()
	if err != nil {
		t.Fatal(err)
	}
	for path, content := range map[string][]byte{policy: learnt, saved: []byte("\ufeff" + uki.Text(t, "cmdline") + "\r\n")} {
		if err := os.WriteFile(path, content, 0o600); err != nil {
			t.Fatal(err)
		}
	}
	quoted := " --require-attested --key ak.pem --quote quote.msg --signature quote.sig --pcr-values quote.pcrs --nonce " + uki.Text(t, "nonce.hex")
	for args, want := range map[string]struct {
		exit int
		text string
	}{
		log + quoted + " --cmdline " + saved:                              {0, "ATTESTED: the TPM's quote proves the firmware log"},
		log + quoted + " --cmdline cmdline binary_runtime_measurements":   {0, "Boot, attested"},
		log + " --cmdline ../late-extends/cmdline":                        {1, "firmware_log_missing"},
		" binary_runtime_measurements":                                    {1, "firmware_log_missing"},
		" --json --firmware-log ../grub-linux/binary_bios_measurements":   {0, `"secure_boot":true`},
		" --firmware-log ../cmdline-changed/binary_bios_measurements":     {1, "mitigations=off"},
		" --firmware-log ../grub-linux/binary_bios_measurements" + quoted: {1, "firmware_log_mismatch"},
		" --firmware-log binary_runtime_measurements":                     {2, "it is an IMA log"},
		" --cmdline cmdline binary_runtime_measurements":                  {2, "needs --firmware-log"},
	} {
		command := exec.Command(servers.Binary(t, "imaflow"), strings.Fields("verify --policy "+policy+args)...)
		command.Dir = uki.Dir
		if out, _ := command.CombinedOutput(); command.ProcessState.ExitCode() != want.exit || !bytes.Contains(out, []byte(want.text)) {
			t.Errorf("verify%s: %v, want exit %d and %q:\n%s", args, command.ProcessState, want.exit, want.text, out)
		}
	}
}
