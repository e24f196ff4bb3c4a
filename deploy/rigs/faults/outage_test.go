//go:build unix

package faults_test

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"syscall"
	"testing"
	"time"

	"github.com/imaflow/imaflow/bench"
)

// memory returns what the process has resident, in MiB.
func (p *process) memory() int {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.command.Process.Pid))
	found := regexp.MustCompile(`VmRSS:\s*(\d+) kB`).FindSubmatch(status)
	if err != nil || found == nil {
		p.t.Skip("this system has no /proc to measure memory with")
	}
	kB, err := strconv.Atoi(string(found[1]))
	check(p.t, err)
	return kB >> 10
}

func TestMemoryStaysFlatAndNothingIsCommittedWhileTheStoreIsDown(t *testing.T) {
	t.Parallel()
	fleet, keys := bench.NewFleet(bench.Config{Hosts: 10, Batch: 1000, Devices: 4}), t.TempDir()
	check(t, fleet.WriteKeys(keys))
	r := newRig(t, keys)
	records := 0
	send := func(megabytes int) {
		for size := 0; size < megabytes<<20; {
			var round []sent
			for _, m := range fleet.Round() {
				round = append(round, sent{Message: m, time: time.Now()})
				size, records = size+len(m.Records), records+m.Count
			}
			r.send(round)
		}
	}
	p := r.start("--workers", "1")
	send(1)
	r.catchUp()
	before := r.committed()

	r.clickhouse.Proxy.Refuse()
	send(60) // More than the queues and both outputs hold.
	r.await("the outage to be logged", func() bool { return bytes.Contains(p.output(), []byte("cannot store rows")) })
	time.Sleep(time.Second)
	full := p.memory()
	send(60)
	time.Sleep(time.Second)
	later := p.memory()
	t.Logf("resident: %d MiB after 60 MiB of messages, %d MiB after 120", full, later)
	if later-full > 30 {
		t.Errorf("memory grew from %d to %d MiB", full, later)
	}
	if now := r.committed(); !slices.Equal(now, before) {
		t.Errorf("offsets went from %v to %v", before, now)
	}

	r.clickhouse.Proxy.Heal()
	r.catchUp()
	expectRows(t, "attested records", r.query("SELECT sum(attested_records) FROM hosts"), []string{strconv.Itoa(records)})
}

func TestSIGHUPReloadsThePolicyAndEndsNothing(t *testing.T) {
	r, policy := newRig(t, t.TempDir()), filepath.Join(t.TempDir(), "policy.yaml")
	check(t, os.WriteFile(policy, []byte("version: 1\n"), 0o600))
	without, with := r.start(), r.start("--policy", policy)
	without.signal(syscall.SIGHUP)
	with.signal(syscall.SIGHUP)
	r.await("the reload", func() bool { return bytes.Contains(with.output(), []byte("policy reloaded")) })
	r.stopAll()
}
