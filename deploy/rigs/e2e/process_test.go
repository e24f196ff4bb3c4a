//go:build linux

// Package e2e uses the released binaries as an operator does: through their flags, Kafka and SQL.
// Set IMAFLOW_TEST_KAFKA=apache to run it on Apache Kafka.
package e2e

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/imaflow/imaflow/testdata/fixture/servers"
)

const patience = 3 * time.Minute

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func writeFile(t testing.TB, path string, content []byte) string {
	t.Helper()
	check(t, os.WriteFile(path, content, 0o600))
	return path
}

func tempFile(t testing.TB, content string) string {
	t.Helper()
	return writeFile(t, filepath.Join(t.TempDir(), "file"), []byte(content))
}

// An outcome is what a command left behind.
type outcome struct {
	exit           int
	stdout, stderr string
}

func execute(t testing.TB, binary string, args ...string) outcome {
	t.Helper()
	path := servers.Binary(t, binary)
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	var stdout, stderr strings.Builder
	command := exec.CommandContext(ctx, path, args...)
	command.Stdout, command.Stderr = &stdout, &stderr
	if err := command.Run(); command.ProcessState == nil {
		t.Fatal(err)
	}
	return outcome{command.ProcessState.ExitCode(), stdout.String(), stderr.String()}
}

func succeed(t testing.TB, binary string, args ...string) outcome {
	t.Helper()
	got := execute(t, binary, args...)
	if got.exit != 0 {
		t.Fatalf("%s %q: exit %d\n%s", binary, args, got.exit, got.stderr)
	}
	return got
}

// A daemon is a command that runs until its test ends, and must then stop cleanly.
type daemon struct {
	*os.Process
	logFile string
	ended   chan struct{}
}

func startDaemon(t testing.TB, path string, args ...string) *daemon {
	t.Helper()
	d := &daemon{logFile: filepath.Join(t.TempDir(), "log"), ended: make(chan struct{})}
	log := must(os.Create(d.logFile))
	defer log.Close()
	command := exec.Command(path, args...)
	command.Stdout, command.Stderr = log, log
	command.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	check(t, command.Start())
	d.Process = command.Process
	var err error
	go func() {
		err = command.Wait()
		close(d.ended)
	}()
	t.Cleanup(func() {
		_ = d.Signal(syscall.SIGTERM)
		defer time.AfterFunc(patience, func() { _ = d.Kill() }).Stop()
		<-d.ended
		if err != nil {
			t.Errorf("the daemon ended with %v", err)
		}
		if t.Failed() {
			t.Logf("the daemon's log:\n%.20000s", d.log())
		}
	})
	return d
}

// stop ends the daemon before its test does.
func (d *daemon) stop(t testing.TB) {
	t.Helper()
	check(t, d.Signal(syscall.SIGTERM))
	<-d.ended
}

func (d *daemon) log() string { return string(must(os.ReadFile(d.logFile))) }

// await polls for as long as the daemon lives.
func (d *daemon) await(t testing.TB, what string, done func() bool) {
	t.Helper()
	for deadline := time.After(patience); !done(); {
		select {
		case <-d.ended:
			t.Fatalf("the daemon ended before %s", what)
		case <-deadline:
			t.Fatalf("gave up waiting until %s", what)
		case <-time.After(40 * time.Millisecond):
		}
	}
}

func (d *daemon) awaitLog(t testing.TB, text string) {
	t.Helper()
	d.await(t, "the log says "+text, func() bool { return strings.Contains(d.log(), text) })
}
