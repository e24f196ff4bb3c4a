//go:build linux

package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"

	"github.com/imaflow/imaflow/bench/internal/measure"
)

// tree is one version of the source: the checkout, or the commit of --beside.
type tree struct {
	// dir is empty for the checkout, and so is commit.
	dir, commit string
	// These build the programs under test, once. Sides that run in memory are children of speed.
	imaflow, speed func() (string, error)
}

func (s *session) checkout() *tree {
	t := &tree{speed: os.Executable}
	t.imaflow = s.builder(t, "cmd/imaflow")
	return t
}

// export copies a commit out of the repository, and leaves the checkout as it is.
func (s *session) export(revision string) (*tree, error) {
	found, err := output(s.command("git", "rev-parse", "--show-toplevel", "--verify", "--short", "--end-of-options", revision+"^{commit}"))
	if err != nil {
		return nil, fmt.Errorf("--beside: cannot find the commit %q: %w", revision, err)
	}
	root, commit, _ := strings.Cut(strings.TrimSpace(found.stdout.String()), "\n")
	t := &tree{dir: filepath.Join(s.dir, commit), commit: commit}
	t.imaflow, t.speed = s.builder(t, "cmd/imaflow"), s.builder(t, "bench/cmd/speed")
	if _, err := output(s.command("git", "-C", root, "archive", "--prefix", commit+"/", "--output", t.dir+".tar", commit)); err != nil {
		return nil, err
	}
	_, err = output(s.command("tar", "xf", t.dir+".tar", "-C", s.dir))
	return t, err
}

func (s *session) builder(t *tree, command string) func() (string, error) {
	return sync.OnceValues(func() (string, error) {
		path, tags := filepath.Join(s.dir, "bin"+t.commit, filepath.Base(command)), ""
		if s.Profile != "" {
			tags = "profile"
		}
		build := s.command("go", "build", "-tags="+tags, "-o", path, module+"/"+command)
		build.Dir = t.dir
		_, err := output(build)
		return path, err
	})
}

// ours makes a side that measures imaflow itself, and so has a twin under --beside.
func (s *session) ours(name string, measurer func(*tree) repeater) side {
	ours := side{name: name, run: measurer(s.current)}
	if s.other != nil {
		ours.twin = measurer(s.other)
	}
	return ours
}

// noteTwins adds a side's comparison with its twin to the row.
func (s *session) noteTwins(name string, ours, theirs measure.Sample) {
	s.twinLines = append(s.twinLines, perRecord("side "+name, ours, s.other.commit, theirs).times(costRatio(ours, theirs)))
	if ours.Resident > 0 && theirs.Resident > 0 {
		l := line{measure: "side " + name + ", resident", ours: mebibytes(ours.Resident), beside: mebibytes(theirs.Resident) + " " + s.other.commit}
		s.twinLines = append(s.twinLines, l.times(float64(ours.Resident)/float64(theirs.Resident)))
	}
}
