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
	// The gate's hosts use so few of the listed files that any CPU has their entries in its cache and
	// their pages in its TLB. Its ratio then depends on neither the memory's speed nor huge pages.
	gateFiles = 500
)

//go:embed allowlist.py
var keylimeAllowlistScript string

// listedFiles draws each file at random from the first so many of the list.
func listedFiles(hosts, files int) measure.Plan {
	return measure.Plan{Fleet: bench.Config{Hosts: hosts, Mix: bench.Files, Shipped: files}, Warm: 1, Timed: 2}
}

func gateAllowlist(s *session) ([]line, error) {
	dir, err := s.writeAllowlist()
	if err != nil {
		return nil, err
	}
	lines, _, err := s.allowlistLines(dir, listedFiles(64, gateFiles))
	return lines, err
}

func allowlistRow(s *session) ([]line, error) {
	dir, err := s.writeAllowlist()
	if err != nil {
		return nil, err
	}
	lines, loaded, err := s.allowlistLines(dir, listedFiles(s.scaled(1000), listedDigests))
	if err != nil {
		return nil, err
	}
	ascii := listedFiles(s.scaled(1000), listedDigests)
	ascii.Fleet.ASCII, ascii.Warm, ascii.Timed = true, 0, 1
	keylime, _, err := s.keylime(ascii, keylimeAllowlistScript, judging(dir).Allowlist)
	if err != nil {
		return nil, err
	}
	r, err := s.compare(s.inMemory("ascii", job{Plan: ascii, Engine: judging(dir)}), keylime)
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

func judging(dir string) measure.EngineOptions {
	return measure.EngineOptions{Allowlist: filepath.Join(dir, measure.AllowlistName)}
}

// writeAllowlist returns a directory with the list and its policy.
func (s *session) writeAllowlist() (string, error) {
	dir, err := s.tempDir()
	if err != nil {
		return "", err
	}
	return dir, errors.Join(
		os.WriteFile(filepath.Join(dir, measure.AllowlistName), bench.NewFleet(listedFiles(0, listedDigests).Fleet).Allowlist(), 0o600),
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
	r, err := s.compare(s.inMemory("judged", job{Plan: plan, Engine: judging(dir)}), s.inMemory("unjudged", job{Plan: plan}))
	if err != nil {
		return nil, 0, err
	}
	return []line{
		{measure: "peak resident, loading 1,000,000 digests", ours: mebibytes(loaded), target: "< " + mebibytes(maxListMemory), verdict: judge(loaded < maxListMemory)},
		perRecord(fmt.Sprintf("file-heavy mix, using %d of them", plan.Fleet.Shipped), r[0], "unjudged", r[1]).atMost(costRatio(r[0], r[1]), maxListCost),
	}, loaded, nil
}
