//go:build linux

package main

import (
	"bufio"
	"bytes"
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/imaflow/imaflow/bench"
	"github.com/imaflow/imaflow/testdata/fixture"
	"github.com/imaflow/imaflow/testdata/fixture/servers"
)

var demoCaptures = map[string]string{"tcb-mixed-6.12": "real-lvm-luks", "uefi-6.12": "real-uefi", "four-banks-6.1": "real-four-banks"}

// demoProcess runs outside the checkout, with a temporary directory of its own.
func demoProcess(t *testing.T, args ...string) (cmd *exec.Cmd, temp string) {
	cmd, temp = exec.CommandContext(t.Context(), servers.Binary(t, "imaflow"), args...), t.TempDir()
	cmd.Dir, cmd.Env = t.TempDir(), append(os.Environ(), "TMPDIR="+temp)
	return cmd, temp
}

func expectDemoFindings(t *testing.T, out string) {
	t.Helper()
	findings := regexp.MustCompile(`(?m)^  (critical|high) +(\S+) +(\S+) *(.*)$`).FindAllStringSubmatch(out, -1)
	for _, finding := range findings {
		if strings.HasPrefix(finding[2], "real-") {
			t.Errorf("a false alarm: %s", finding[0])
		}
	}
	for _, fault := range append(bench.Faults(), bench.ChangedCmdline, bench.UnknownBinary) {
		if !regexp.MustCompile(fault.Kind() + ` +planted: ` + fault.String()).MatchString(out) {
			t.Errorf("no %s for the %v in:\n%s", fault.Kind(), fault, out)
		}
	}
}

func expectDemoVerdicts(t *testing.T, out string) {
	t.Helper()
	for _, pattern := range []string{
		`(?m)^  untrusted +host-\d+ +weak_cipher$`, `(?m)^  unknown +real-uefi `, `\d\d trusted, \d+ untrusted`,
		`  trusted\n.*  untrusted: protection_removed\n.*  trusted\n`,
	} {
		if !regexp.MustCompile(pattern).MatchString(out) {
			t.Errorf("no %s in:\n%s", pattern, out)
		}
	}
}

func expectNothingLeft(t *testing.T, temp string) {
	t.Helper()
	if left, _ := os.ReadDir(temp); len(left) > 0 {
		t.Errorf("left behind: %v", left)
	}
	directories, _ := filepath.Glob("/proc/[0-9]*/cwd")
	for _, link := range directories {
		if dir, _ := os.Readlink(link); strings.HasPrefix(dir, temp) {
			t.Errorf("%s still runs", filepath.Dir(link))
		}
	}
}

func TestDemoStaysUpForItsCommandsUntilCtrlC(t *testing.T) {
	servers.ClickHouse(t) // skips if there is no engine to be had
	cmd, temp := demoProcess(t, "demo")
	cmd.Stderr, cmd.SysProcAttr = t.Output(), &syscall.SysProcAttr{Setpgid: true}
	stdout, err := cmd.StdoutPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		t.Fatal(err)
	}
	out := ""
	for lines := bufio.NewScanner(stdout); lines.Scan() && !strings.HasPrefix(lines.Text(), "The servers are up"); {
		out += lines.Text() + "\n"
	}
	expectDemoFindings(t, out)
	expectDemoVerdicts(t, out)
	for capture, host := range demoCaptures {
		n := fixture.Named(capture).Text(t, "runtime_measurements_count")
		if !regexp.MustCompile(host + ` +attested +1 +` + n + ` +` + n + `\n`).MatchString(out) {
			t.Errorf("%s does not have its %s records attested:\n%s", host, n, out)
		}
	}

	_, commands, _ := strings.Cut(out, "in another terminal")
	answers, err := exec.Command("sh", "-ec", commands).CombinedOutput()
	if err != nil || !bytes.Contains(answers, []byte("vg0-root")) || bytes.Contains(answers, []byte("no rows")) {
		t.Errorf("%s\n%v\n%s", commands, err, answers)
	}

	// A terminal signals the whole group.
	if err := syscall.Kill(-cmd.Process.Pid, syscall.SIGINT); err != nil {
		t.Fatal(err)
	}
	if err := cmd.Wait(); err != nil {
		t.Error(err)
	}
	expectNothingLeft(t, temp)
}

func TestDemoWithoutClickHouseWritesJSONLines(t *testing.T) {
	cmd, temp := demoProcess(t, "demo", "--exit")
	cmd.Env = []string{"TMPDIR=" + temp, "HOME=" + t.TempDir(), "PATH=" + t.TempDir()}
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	if bytes.Contains(out, []byte("read from ClickHouse")) {
		t.Skip("this machine has a system-wide libchdb")
	}
	if !bytes.Contains(out, []byte("To get one")) {
		t.Errorf("no advice in:\n%s", out)
	}
	expectDemoFindings(t, string(out))
	expectDemoVerdicts(t, string(out))
	expectNothingLeft(t, temp)

	lines, err := os.ReadFile(filepath.Join(cmd.Dir, string(regexp.MustCompile(`imaflow-demo-\d+\.jsonl`).Find(out))))
	if err != nil || !bytes.Contains(lines, []byte("vg0-root")) {
		t.Fatalf("the captures' events are not in the file: %v", err)
	}
	for line := range bytes.Lines(lines) {
		if !json.Valid(line) {
			t.Fatalf("not JSON: %s", line)
		}
	}
}
