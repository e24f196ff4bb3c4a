//go:build linux

package main

import (
	_ "embed"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/imaflow/imaflow/bench"
	"github.com/imaflow/imaflow/bench/internal/measure"
)

const (
	listedDigests = 1_000_000
	maxListMemory = 256 << 20
	maxListCost   = 1.3
)

//go:embed allowlist.py
var keylimeAllowlistScript string

// listedFiles draws each file at random from the whole list, so that no cache helps to find it.
func listedFiles(hosts int) measure.Plan {
	return measure.Plan{Fleet: bench.Config{Hosts: hosts, Mix: bench.Files, Shipped: listedDigests}, Warm: 1, Timed: 2}
}

func gateAllowlist(s *session) ([]line, error) {
	dir, err := s.writeAllowlist()
	if err != nil {
		return nil, err
	}
	lines, _, err := s.allowlistLines(dir, listedFiles(256))
	return lines, err
}

func allowlistRow(s *session) ([]line, error) {
	dir, err := s.writeAllowlist()
	if err != nil {
		return nil, err
	}
	lines, loaded, err := s.allowlistLines(dir, listedFiles(s.scaled(1000)))
	if err != nil {
		return nil, err
	}
	ascii := listedFiles(s.scaled(1000))
	ascii.Fleet.ASCII, ascii.Warm, ascii.Timed = true, 0, 1
	keylime, _, err := s.keylime(ascii, keylimeAllowlistScript, filepath.Join(dir, measure.AllowlistName))
	if err != nil {
		return nil, err
	}
	r, err := s.compare(s.inMemory("ascii", job{Plan: ascii, Engine: measure.EngineOptions{Allowlist: true}}), keylime)
	if err != nil {
		return nil, err
	}
	peer := "Keylime " + keylimeVersion
	memory := line{measure: "resident with that list", ours: mebibytes(loaded), beside: mebibytes(r[1].Resident) + " " + peer}
	return append(lines,
		perRecord("the same in ASCII", r[0], peer, r[1]).times(costRatio(r[1], r[0])),
		memory.times(float64(r[1].Resident)/float64(loaded)),
	), nil
}

// writeAllowlist returns a directory with the list and its policy.
func (s *session) writeAllowlist() (string, error) {
	dir, err := os.MkdirTemp("", "speed-allowlist")
	if err != nil {
		return "", err
	}
	s.afterRow(func() { _ = os.RemoveAll(dir) })
	return dir, errors.Join(
		os.WriteFile(filepath.Join(dir, measure.AllowlistName), bench.NewFleet(listedFiles(0).Fleet).Allowlist(), 0o600),
		os.WriteFile(filepath.Join(dir, "policy.yaml"), []byte(measure.AllowlistPolicy), 0o600))
}

// allowlistLines also returns the peak memory of a whole process that loads the list.
func (s *session) allowlistLines(dir string, plan measure.Plan) ([]line, int64, error) {
	binary, err := s.current.imaflow()
	if err != nil {
		return nil, 0, err
	}
	p, err := output(s.command(binary, "policy", "check", filepath.Join(dir, "policy.yaml")))
	if err != nil {
		return nil, 0, err
	}
	loaded := p.sample.Resident
	if !strings.Contains(p.stdout.String(), fmt.Sprint(listedDigests, " digests")) || loaded == 0 {
		return nil, 0, fmt.Errorf("loading the list was not measured: %s", &p.stdout)
	}
	r, err := s.compare(s.inMemory("judged", job{Plan: plan, Engine: measure.EngineOptions{Allowlist: true}}), s.inMemory("unjudged", job{Plan: plan}))
	if err != nil {
		return nil, 0, err
	}
	return []line{
		{measure: "peak resident, loading 1,000,000 digests", ours: mebibytes(loaded), target: "< " + mebibytes(maxListMemory), verdict: judge(loaded < maxListMemory)},
		perRecord("file-heavy mix against them", r[0], "unjudged", r[1]).atMost(costRatio(r[0], r[1]), maxListCost),
	}, loaded, nil
}
