//go:build unix

package faults_test

import (
	"bytes"
	"cmp"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/imaflow/imaflow/testdata/fixture/servers"
)

const sessionTimeout = 1500 * time.Millisecond

// process is one `imaflow run`.
type process struct {
	t       *testing.T
	command *exec.Cmd
	log     string
	exited  chan struct{}
}

// start returns once the processor has connected, because until then an outage is fatal to it.
func (r *rig) start(flags ...string) *process {
	t := r.t
	t.Helper()
	p := &process{t: t, log: filepath.Join(t.TempDir(), "log"), exited: make(chan struct{})}
	if r.policyFile == "" {
		r.policyFile = filepath.Join(t.TempDir(), "policy.yaml")
		r.writePolicy(lenientPolicy)
	}
	log, err := os.Create(p.log)
	check(t, err)
	defer func() { check(t, log.Close()) }()
	p.command = exec.Command(servers.Binary(t, "imaflow"), slices.Concat([]string{
		"run", "--brokers", cmp.Or(r.brokers, r.kafka.Brokers), "--clickhouse", r.clickhouse.DSN, "--keys", r.keys, "--group", group,
		"--store-measurements", "--session-timeout", sessionTimeout.String(), "--flush-interval", "100ms",
		"--silent-after", "0", "--attest-within", "0", "--policy", r.policyFile, "--trust-plain-nonces", "--verdict-ttl", "24h",
	}, flags)...)
	p.command.Stderr = log
	check(t, p.command.Start())
	go func() {
		_ = p.command.Wait() // stop looks at the exit code.
		close(p.exited)
	}()
	t.Cleanup(func() {
		p.kill()
		if output := p.output(); bytes.Contains(output, []byte("level=ERROR")) || t.Failed() && slices.Contains(r.running, p) {
			t.Errorf("a processor logged:\n%s", output)
		}
	})
	r.running = append(r.running, p)
	r.await("the processor to start", func() bool { return bytes.Contains(p.output(), []byte("msg=started")) })
	return p
}

func (p *process) output() []byte {
	output, err := os.ReadFile(p.log)
	check(p.t, err)
	return output
}

func (p *process) signal(s syscall.Signal) { _ = p.command.Process.Signal(s) }

func (p *process) kill() {
	p.signal(syscall.SIGKILL)
	<-p.exited
}

// stop expects a clean exit.
func (p *process) stop() {
	p.t.Helper()
	p.signal(syscall.SIGTERM)
	select {
	case <-p.exited:
	case <-time.After(patience):
		p.signal(syscall.SIGQUIT)
		<-p.exited
	}
	if code := p.command.ProcessState.ExitCode(); code != 0 {
		p.t.Fatalf("exit code %d after SIGTERM:\n%s", code, p.output())
	}
}

func (p *process) alive() bool {
	select {
	case <-p.exited:
		return false
	default:
		return true
	}
}
