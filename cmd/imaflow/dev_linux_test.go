package main

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/imaflow/imaflow/cmd/internal/program"
	"github.com/imaflow/imaflow/testdata/fixture"
	"github.com/imaflow/imaflow/testdata/fixture/servers"
)

// devRun is `imaflow dev` as a user runs it.
type devRun struct {
	Brokers, ClickHouse, HTTP string

	t     *testing.T
	data  string
	cmd   *exec.Cmd
	log   string
	ended chan struct{}
}

func startDevRun(t *testing.T, data string, args ...string) *devRun {
	t.Helper()
	return startDevCommand(t, []string{servers.Binary(t, "imaflow")}, data, args...)
}

func startDevCommand(t *testing.T, command []string, data string, args ...string) *devRun {
	t.Helper()
	d := &devRun{t: t, data: data, log: filepath.Join(t.TempDir(), "log"), ended: make(chan struct{})}
	log, err := os.Create(d.log)
	d.check(err)
	defer func() { _ = log.Close() }()
	d.cmd = exec.Command(command[0], slices.Concat(command[1:], []string{"dev", "--data", data}, args)...)
	d.cmd.Stderr, d.cmd.SysProcAttr = log, &syscall.SysProcAttr{Setpgid: true}
	// Through this pipe, Wait also waits for a dev that outlives the parent it was started by.
	d.cmd.Stdout, d.cmd.WaitDelay = io.Discard, time.Minute
	d.check(d.cmd.Start())
	go func() {
		_ = d.cmd.Wait()
		close(d.ended)
	}()
	t.Cleanup(func() {
		_ = d.cmd.Process.Kill()
		d.awaitExit()
	})
	d.await("the start", func() bool {
		select {
		case <-d.ended:
			if strings.Contains(d.output(), "no ClickHouse engine") {
				fixture.Missing(t, d.output())
			}
			t.Fatal(d.output())
		default:
		}
		return strings.Contains(d.output(), "Ready.")
	})
	content, err := os.ReadFile(d.endpoints())
	d.check(errors.Join(err, json.Unmarshal(content, d)))
	return d
}

func (d *devRun) endpoints() string { return filepath.Join(d.data, "endpoints.json") }

func (d *devRun) get(path string) string {
	response, err := http.Get(d.HTTP + path)
	d.check(err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	d.check(err)
	return string(body)
}

func (d *devRun) output() string {
	text, _ := os.ReadFile(d.log)
	return string(text)
}

func (d *devRun) check(err error) {
	d.t.Helper()
	if err != nil {
		d.t.Fatalf("%v\n%s", err, d.output())
	}
}

func (d *devRun) await(what string, done func() bool) {
	d.t.Helper()
	for deadline := time.Now().Add(3 * time.Minute); !done(); time.Sleep(50 * time.Millisecond) {
		if time.Now().After(deadline) {
			d.t.Fatalf("waited in vain for %s\n%s", what, d.output())
		}
	}
}

// engines returns the processes that work in the data directory.
func (d *devRun) engines() (pids []int) {
	links, _ := filepath.Glob("/proc/[0-9]*/cwd")
	for _, link := range links {
		var pid int
		if dir, _ := os.Readlink(link); strings.HasPrefix(dir, d.data) {
			_, _ = fmt.Sscanf(link, "/proc/%d/", &pid)
			pids = append(pids, pid)
		}
	}
	return pids
}

func (d *devRun) awaitExit() (code int) {
	d.t.Helper()
	<-d.ended
	d.await("the engine to end", func() bool { return len(d.engines()) == 0 })
	return d.cmd.ProcessState.ExitCode()
}

func (d *devRun) run(program string, args ...string) string {
	d.t.Helper()
	output, err := exec.Command(program, args...).CombinedOutput()
	if err != nil {
		d.t.Fatalf("%s: %v\n%s", program, err, output)
	}
	return strings.TrimSpace(string(output))
}

func (d *devRun) kcat(args ...string) string {
	return d.run(fixture.Tool(d.t, "kcat"), append([]string{"-b", d.Brokers, "-m", "60"}, args...)...)
}

func (d *devRun) send(host string, c fixture.Capture) {
	encoded := func(file string) string { return base64.StdEncoding.EncodeToString(c.Read(d.t, file)) }
	d.kcat("-P", "-t", "ima.logs", "-k", host, "-H", "boot-id="+c.Text(d.t, "boot_id"), "-H", "first-record=1",
		"-H", "quote="+encoded("quote.msg"), "-H", "quote-signature="+encoded("quote.sig"), "-H", "nonce="+c.Text(d.t, "nonce.hex"),
		c.Path("binary_runtime_measurements"))
}

func (d *devRun) attestedEvents() string {
	return d.run(d.cmd.Path, "query", "--clickhouse", d.ClickHouse, "--json", "SELECT toString(count()) AS n FROM dm_events WHERE attested")
}

func TestDevKeepsItsDataAndLeavesNoProcess(t *testing.T) {
	t.Parallel()
	data, keys, capture := filepath.Join(t.TempDir(), "new", "data"), t.TempDir(), fixture.Named("lifecycle-6.12")
	eventsOf := func(hosts int) string {
		// Every record but boot_aggregate is a device-mapper event.
		return fmt.Sprintf(`{"n":"%d"}`, hosts*int(capture.Number(t, "runtime_measurements_count")-1))
	}
	d := startDevRun(t, data, "--keys", keys)
	for _, host := range []string{"a", "b"} {
		d.check(os.WriteFile(filepath.Join(keys, host+".pem"), capture.Read(t, "ak.pem"), 0o600))
	}
	for path, want := range map[string]fs.FileMode{data: 0o700, d.endpoints(): 0o600, filepath.Join(data, "signing-key.pem"): 0o600} {
		if info, err := os.Stat(path); err != nil || info.Mode().Perm() != want {
			t.Errorf("%s is not %v: %v, %v", path, want, info, err)
		}
	}
	d.send("a", capture)
	d.await("a's events", func() bool { return d.attestedEvents() == eventsOf(1) })

	published := d.get("/.well-known/jwks.json")
	if verdict := d.get("/v1/hosts/a/verdict"); !strings.Contains(verdict, `"host":"a"`) || !strings.Contains(published, "ES256") {
		t.Errorf("the API gives %s and %s", verdict, published)
	}

	rival, _ := exec.Command(d.cmd.Path, "dev", "--data", data).CombinedOutput()
	if _, err := os.Stat(d.endpoints()); err != nil || !bytes.Contains(rival, []byte("in use by another process")) {
		t.Errorf("a second instance said %q, and left endpoints.json so: %v", rival, err)
	}
	if len(d.engines()) == 0 {
		t.Fatal("the engine cannot be seen, so neither could its survival")
	}
	d.check(d.cmd.Process.Kill())
	d.awaitExit()

	d = startDevRun(t, data, "--no-processor")
	d.send("b", capture)
	if got := d.get("/.well-known/jwks.json"); got != published {
		t.Errorf("the signing key has changed from %s to %s", published, got)
	}
	if got := d.attestedEvents(); got != eventsOf(1) {
		t.Errorf("with no processor: %s, want %s", got, eventsOf(1))
	}
	d.check(d.cmd.Process.Kill())
	d.awaitExit()

	d = startDevRun(t, data, "--keys", keys)
	d.await("b's events", func() bool { return d.attestedEvents() == eventsOf(2) })
	// Ctrl-C goes to the whole process group.
	d.check(syscall.Kill(-d.cmd.Process.Pid, syscall.SIGINT))
	if code := d.awaitExit(); code != 0 {
		t.Errorf("exit status %d after Ctrl-C\n%s", code, d.output())
	}
	if _, err := os.Stat(d.endpoints()); err == nil {
		t.Error("endpoints.json outlived the servers")
	}
	if password := strings.FieldsFunc(d.ClickHouse, func(r rune) bool { return r == ':' || r == '@' })[2]; strings.Contains(d.output(), password) {
		t.Error("the password was logged")
	}
}

func TestDevStopsInOrderWhenAbandoned(t *testing.T) {
	t.Parallel()
	for name, ending := range map[string]syscall.Signal{"hang-up": syscall.SIGHUP, "go-run-killed": syscall.SIGKILL} {
		t.Run(name, func(t *testing.T) {
			command := []string{servers.Binary(t, "imaflow")}
			if ending == syscall.SIGKILL {
				// A shell by that name waits for its child as `go run` does.
				goRun := filepath.Join(t.TempDir(), "go")
				if err := os.Symlink("/bin/sh", goRun); err != nil {
					t.Fatal(err)
				}
				command = []string{goRun, "-c", `"$0" "$@"; exit`, command[0]}
			} else if signal.Ignored(syscall.SIGHUP) {
				t.Skip("the tests run under nohup")
			}
			d := startDevCommand(t, command, t.TempDir())
			d.check(d.cmd.Process.Signal(ending))
			d.awaitExit()
			if _, err := os.Stat(d.endpoints()); err == nil {
				t.Error("endpoints.json outlived the servers")
			}
		})
	}
}

func TestDevWithoutProcessorHasTopicsAndSchema(t *testing.T) {
	t.Parallel()
	d := startDevRun(t, t.TempDir(), "--no-processor")
	if got := d.attestedEvents(); got != `{"n":"0"}` {
		t.Errorf("dm_events gives %s", got)
	}
	listing := d.kcat("-L")
	for _, topic := range []string{"ima.logs", "ima.control", "ima.anomalies", "ima.rejected", "ima.verdicts"} {
		if !strings.Contains(listing, topic) {
			t.Errorf("%s is missing from:\n%s", topic, listing)
		}
	}

	for _, pid := range d.engines() {
		d.check(syscall.Kill(pid, syscall.SIGKILL))
	}
	if code := d.awaitExit(); code != program.ExitUnusable || !strings.Contains(d.output(), "engine.log") {
		t.Errorf("exit status %d after the engine's death\n%s", code, d.output())
	}
}
