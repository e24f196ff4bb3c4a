//go:build linux

package main

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/imaflow/imaflow/bench/internal/measure"
)

// process is a program whose whole cost is measured.
type process struct {
	cmd            *exec.Cmd
	stdout, stderr bytes.Buffer

	// The rest is set when done is closed.
	done   chan struct{}
	sample measure.Sample
	err    error
}

func start(cmd *exec.Cmd) (*process, error) {
	p := &process{cmd: cmd, done: make(chan struct{})}
	cmd.Stdout, cmd.Stderr = &p.stdout, &p.stderr
	cmd.WaitDelay = time.Second // a killed script's child can hold the pipes open
	began := time.Now()
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	exited := make(chan error)
	go func() { exited <- cmd.Wait() }()
	go func() {
		defer close(p.done)
		// The peak in rusage would not do: it starts at this process's own.
		poll := time.NewTicker(10 * time.Millisecond)
		defer poll.Stop()
		for {
			select {
			case <-poll.C:
				p.sample.Resident = max(p.sample.Resident, peakResident(cmd.Process.Pid))
			case err := <-exited:
				p.sample.Wall = time.Since(began)
				p.sample.CPU = cmd.ProcessState.UserTime() + cmd.ProcessState.SystemTime()
				if err != nil {
					p.err = fmt.Errorf("%s: %w\n%s%s", filepath.Base(cmd.Path), err, tail(&p.stdout), tail(&p.stderr))
				}
				return
			}
		}
	}()
	return p, nil
}

// output runs a program to its end.
func output(cmd *exec.Cmd) (*process, error) {
	p, err := start(cmd)
	if err != nil {
		return nil, err
	}
	<-p.done
	return p, p.err
}

func tail(b *bytes.Buffer) []byte { return b.Bytes()[max(0, b.Len()-2000):] }

// peakResident is zero for a process that has ended.
func peakResident(pid int) int64 {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	_, rest, _ := strings.Cut(string(status), "VmHWM:")
	var kib int64
	_, _ = fmt.Sscan(rest, &kib)
	return kib << 10
}

// cpuTime returns what all threads of a running process have used.
func cpuTime(pid int) (time.Duration, error) {
	// This is the id that clock_getcpuclockid gives.
	const scheduledTime = 2
	var used unix.Timespec
	err := unix.ClockGettime(int32(^pid<<3|scheduledTime), &used)
	return time.Duration(used.Nano()), err
}

// childIn returns the id of this process's child that works in that directory.
func childIn(dir string) (int, error) {
	want, err := os.Stat(dir)
	if err != nil {
		return 0, err
	}
	lists, _ := filepath.Glob("/proc/self/task/*/children")
	for _, list := range lists {
		children, _ := os.ReadFile(list)
		for child := range strings.FieldsSeq(string(children)) {
			if got, err := os.Stat("/proc/" + child + "/cwd"); err == nil && os.SameFile(got, want) {
				return strconv.Atoi(child)
			}
		}
	}
	return 0, fmt.Errorf("no child process works in %s", dir)
}
