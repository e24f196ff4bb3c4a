package main

import (
	"crypto/elliptic"
	"crypto/sha256"
	"crypto/x509"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-tpm/tpm2"

	"github.com/imaflow/imaflow/cmd/internal/program"
	"github.com/imaflow/imaflow/testdata/fixture/servers"
	"github.com/imaflow/imaflow/testdata/fixture/swtpm"
)

func TestEKCommand(t *testing.T) {
	root, dir := swtpm.NewAuthority(t, "root", nil), t.TempDir()
	curve, area := elliptic.P256().Params(), tpm2.ECCEKTemplate
	area.Unique = tpm2.NewTPMUPublicID(tpm2.TPMAlgECC, &tpm2.TPMSECCPoint{
		X: tpm2.TPM2BECCParameter{Buffer: curve.Gx.Bytes()}, Y: tpm2.TPM2BECCParameter{Buffer: curve.Gy.Bytes()},
	})
	issued := root.Certify(tpm2.Marshal(tpm2.New2B(area)))
	for name, content := range map[string][]byte{
		"roots/root.der": root.DER, "others/root.der": swtpm.NewAuthority(t, "root", nil).DER,
		"ek.der": append(issued, 0xff, 0xff), "cut.der": issued[:100], "chain.der": slices.Concat(root.DER, issued),
	} {
		path := filepath.Join(dir, name)
		if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil || os.WriteFile(path, content, 0o600) != nil {
			t.Fatal("cannot write ", name)
		}
	}
	parsed, err := x509.ParseCertificate(issued)
	if err != nil {
		t.Fatal(err)
	}
	start := fmt.Sprintf(`{"fingerprint":"%x","chains":`, sha256.Sum256(parsed.RawSubjectPublicKeyInfo))
	for args, want := range map[string]struct {
		exit int
		text string
	}{
		"--json --roots roots ek.der":          {0, start + "true}"},
		"--json --roots roots chain.der":       {0, start + "true}"},
		"--json --roots others ek.der":         {program.ExitFindings, start + "false"},
		"--roots roots --at 2999-01-01 ek.der": {program.ExitFindings, "expired"},
		"--roots roots --at soon ek.der":       {program.ExitUnusable, "2030-01-31"},
		"--roots roots cut.der":                {program.ExitUnusable, "cut.der: not a certificate"},
		"--roots roots/root.der ek.der":        {program.ExitUnusable, "not a directory"},
	} {
		command := exec.Command(servers.Binary(t, "imaflow"), strings.Fields("ek "+args)...)
		command.Dir = dir
		if output, _ := command.CombinedOutput(); command.ProcessState.ExitCode() != want.exit || !strings.Contains(string(output), want.text) {
			t.Errorf("%s: exit %d, want %+v\n%s", args, command.ProcessState.ExitCode(), want, output)
		}
	}
}
