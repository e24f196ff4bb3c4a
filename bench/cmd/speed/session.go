//go:build linux

package main

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"syscall"

	"github.com/imaflow/imaflow/bench/internal/measure"
)

const module = "github.com/imaflow/imaflow"

// withoutSHANI hides the SHA extensions from Go and from OpenSSL, which evmctl and Keylime use.
var withoutSHANI = []string{"GODEBUG=cpu.sha=off", "OPENSSL_ia32cap=:~0x20000000"}

// row is one selectable part of the table.
type row struct {
	name, about string
	run         func(*session) ([]line, error)
}

// repeater does one repeat, and writes a CPU profile to the path it is given, if it is given one
// and measures imaflow.
type repeater func(profile string) (measure.Sample, error)

// side is one of the things that a row compares.
type side struct {
	name string
	run  repeater
	// twin does the same work with the commit of --beside. Peers and floors have none.
	twin repeater
}

// session holds what the rows of one run share.
type session struct {
	options
	ctx context.Context
	dir string
	// other is nil without --beside.
	current, other *tree

	row       string
	cleanups  []func()
	twinLines []line
	// throughput is the pipeline's in records a second, once a row has measured it.
	throughput float64
}

func newSession(ctx context.Context, o options) (*session, error) {
	if o.Profile != "" {
		if err := os.MkdirAll(o.Profile, 0o755); err != nil {
			return nil, err
		}
	}
	dir, err := os.MkdirTemp("", "imaflow-speed-")
	if err != nil {
		return nil, err
	}
	s := &session{options: o, ctx: ctx, dir: dir}
	s.current = s.checkout()
	if o.Beside != "" {
		if s.other, err = s.export(o.Beside); err != nil {
			s.close()
			return nil, err
		}
	}
	return s, nil
}

func (s *session) close() { _ = os.RemoveAll(s.dir) }

// measure runs a row, and releases all that it started.
func (s *session) measure(r row) ([]line, error) {
	s.row = r.name
	defer func() {
		for _, cleanup := range slices.Backward(s.cleanups) {
			cleanup()
		}
		s.cleanups, s.twinLines = nil, nil
		debug.FreeOSMemory()
	}()
	lines, err := r.run(s)
	return append(lines, s.twinLines...), err
}

func (s *session) afterRow(cleanup func()) { s.cleanups = append(s.cleanups, cleanup) }

// tempDir lasts as long as the row.
func (s *session) tempDir() (string, error) {
	dir, err := os.MkdirTemp(s.dir, "")
	s.afterRow(func() { _ = os.RemoveAll(dir) })
	return dir, err
}

// scaled applies --scale to a size.
func (s *session) scaled(n int) int { return max(2, int(float64(n)*s.Scale)) }

// compare runs the sides in turn, so that a slow spell of the machine hits them all. For each
// it returns the least CPU and wall time of any repeat, and the most memory.
func (s *session) compare(sides ...side) ([]measure.Sample, error) {
	best, twins := make([]measure.Sample, len(sides)), make([]measure.Sample, len(sides))
	for repeat := range s.Repeats {
		for i, side := range sides {
			turns := []turn{{side.name, side.run, &best[i]}}
			if side.twin != nil {
				turns = append(turns, turn{side.name + "-" + s.other.commit, side.twin, &twins[i]})
			}
			// Neither version always has the caches that the other warmed.
			if repeat%2 == 1 {
				slices.Reverse(turns)
			}
			for _, t := range turns {
				if err := s.take(t, repeat); err != nil {
					return nil, err
				}
			}
		}
	}
	for i, side := range sides {
		if side.twin != nil {
			s.noteTwins(side.name, best[i], twins[i])
		}
	}
	return best, nil
}

// turn is a side's or its twin's place in each repeat.
type turn struct {
	name string
	run  repeater
	best *measure.Sample
}

func (s *session) take(t turn, repeat int) error {
	sample, err := t.run(s.profilePath(t.name, repeat+1))
	if err != nil {
		return fmt.Errorf("%s: %w", t.name, err)
	}
	if b := t.best; repeat > 0 {
		sample.CPU, sample.Wall = min(sample.CPU, b.CPU), min(sample.Wall, b.Wall)
		sample.Allocations, sample.Resident = min(sample.Allocations, b.Allocations), max(sample.Resident, b.Resident)
	}
	*t.best = sample
	return nil
}

// profilePath is empty without --profile.
func (s *session) profilePath(side string, repeat int) string {
	if s.Profile == "" {
		return ""
	}
	return filepath.Join(s.Profile, fmt.Sprintf("%s.%s.%d.pprof", s.row, side, repeat))
}

// command is a child that ends with the session. Of the user's IMAFLOW_* variables it keeps only
// the hash kernel and chDB's path, so that none can point a benchmark at a real server or turn a check off.
func (s *session) command(name string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(s.ctx, name, args...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	cmd.Env = slices.DeleteFunc(os.Environ(), func(v string) bool {
		return strings.HasPrefix(v, "IMAFLOW_") && !strings.HasPrefix(v, "IMAFLOW_HASH=") && !strings.HasPrefix(v, "IMAFLOW_LIBCHDB=")
	})
	if s.NoSHANI {
		cmd.Env = append(cmd.Env, withoutSHANI...)
	}
	if s.Break == "vector" {
		cmd.Env = append(cmd.Env, "IMAFLOW_HASH=std")
	}
	return cmd
}
