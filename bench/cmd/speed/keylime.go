//go:build linux

package main

import (
	"bytes"
	"crypto"
	_ "embed"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/imaflow/imaflow/bench"
	"github.com/imaflow/imaflow/bench/internal/measure"
)

const keylimeVersion = "7.14.3"

//go:embed keylime.py
var keylimeScript string

func keylimeRow(s *session) ([]line, error) {
	plan := measure.Plan{Fleet: bench.Config{Hosts: s.scaled(1000), ASCII: true}, Timed: 1}
	keylime, result, err := s.keylime(plan, keylimeScript)
	if err != nil {
		return nil, err
	}
	r, err := s.compare(s.inMemory("engine", job{Plan: plan}), keylime)
	if err != nil {
		return nil, err
	}
	return []line{
		perRecord("reference mix, ASCII", r[0], "Keylime "+keylimeVersion, r[1]).times(costRatio(r[1], r[0])),
		{measure: "complaints about these honest records", ours: "0", beside: fmt.Sprintf("%d in %d records", result.Refused, r[1].Records)},
	}, nil
}

// keylimeResult is what a script last printed.
type keylimeResult struct {
	CPU     time.Duration
	Refused int
}

// keylime runs a script on a plan of one message a host. Keylime is slow enough that it gets only the first hosts.
func (s *session) keylime(plan measure.Plan, script string, args ...string) (side, *keylimeResult, error) {
	python, err := s.keylimePython()
	if err != nil {
		return side{}, nil, err
	}
	plan.Fleet.Hosts = s.scaled(10)
	w := plan.Generate()
	type hostLog struct{ Log, PCR string }
	var logs []hostLog
	for i, m := range w.Timed {
		logs = append(logs, hostLog{string(m.Records), hex.EncodeToString(w.Fleet.Hosts[i].PCR(crypto.SHA256))})
	}
	input, err := json.Marshal(logs)
	result := new(keylimeResult)
	return side{name: "keylime", run: func(string) (measure.Sample, error) {
		cmd := s.command(python, append([]string{"-I", "-c", script}, args...)...)
		cmd.Stdin = bytes.NewReader(input)
		p, err := output(cmd)
		if err != nil {
			return measure.Sample{}, err
		}
		err = json.Unmarshal(p.stdout.Bytes(), result)
		return measure.Sample{CPU: result.CPU, Records: measure.Records(w.Timed), Resident: p.sample.Resident}, err
	}}, result, err
}

// keylimePython installs Keylime in a virtual environment in the user's cache, once.
func (s *session) keylimePython() (string, error) {
	cache, err := os.UserCacheDir()
	if err != nil {
		return "", err
	}
	venv := filepath.Join(cache, "imaflow", "keylime-"+keylimeVersion)
	python, marker := filepath.Join(venv, "bin", "python"), filepath.Join(venv, "installed")
	if _, err := os.Stat(marker); err == nil {
		return python, nil
	}
	fmt.Fprintln(os.Stderr, "installing Keylime in", venv)
	if _, err := output(s.command("python3", "-m", "venv", "--clear", venv)); err != nil {
		return "", err
	}
	// The package declares none of its dependencies.
	if _, err := output(s.command(python, "-m", "pip", "install", "--quiet", "keylime=="+keylimeVersion,
		"cryptography", "jsonschema", "lark", "packaging", "pyasn1", "pyasn1-modules", "pyyaml")); err != nil {
		return "", err
	}
	return python, os.WriteFile(marker, nil, 0o600)
}
