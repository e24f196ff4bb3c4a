//go:build linux

package main

import (
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"os"

	"github.com/imaflow/imaflow/bench"
	"github.com/imaflow/imaflow/bench/internal/measure"
)

func verifyRow(s *session) ([]line, error) {
	oneLog := func(batches int) *measure.Workload {
		return measure.Plan{Fleet: bench.Config{Hosts: 1, QuoteEvery: batches}, Timed: batches}.Generate()
	}
	usual := oneLog(s.scaled(1500))
	r, err := s.compare(s.verifyFile("usual", usual), s.evmctl(usual.Timed), s.verifyFile("large", oneLog(10*s.scaled(1500))))
	if err != nil {
		return nil, err
	}
	memory := line{measure: "resident at ten times the size", ours: mebibytes(r[2].Resident), beside: mebibytes(r[0].Resident) + " at a tenth"}
	return []line{
		perRecord(fmt.Sprintf("imaflow verify, %d records", r[0].Records), r[0], "evmctl", r[1]).atLeast(costRatio(r[1], r[0]), 4),
		memory.atMost(float64(r[2].Resident)/float64(r[0].Resident), 1.2),
	}, nil
}

// verifyFile runs imaflow verify on one host's log and its last quote.
func (s *session) verifyFile(name string, w *measure.Workload) side {
	last, records := w.Timed[len(w.Timed)-1], measure.Records(w.Timed)
	log, err := s.writeLog(w.Timed)
	args := []string{"verify", "--json", "--nonce", hex.EncodeToString(last.Nonce), log}
	for flag, content := range map[string][]byte{"key": w.Fleet.Hosts[0].PublicKey(), "quote": last.Quote, "signature": last.Signature} {
		if err == nil {
			err = os.WriteFile(log+"."+flag, content, 0o600)
		}
		args = append(args, "--"+flag, log+"."+flag)
	}
	return s.ours(name, func(t *tree) repeater {
		binary, buildErr := t.imaflow()
		return func(profile string) (measure.Sample, error) {
			if err := errors.Join(err, buildErr); err != nil {
				return measure.Sample{}, err
			}
			return s.attestAll(binary, profiled(profile, args), records)
		}
	})
}

func (s *session) attestAll(binary string, args []string, records int) (measure.Sample, error) {
	p, err := output(s.command(binary, args...))
	if err != nil {
		return measure.Sample{}, err
	}
	var report struct {
		Attested int `json:"attested_records"`
	}
	if err := json.Unmarshal(p.stdout.Bytes(), &report); err != nil {
		return measure.Sample{}, err
	}
	if report.Attested != records {
		return measure.Sample{}, fmt.Errorf("%d of %d records attested", report.Attested, records)
	}
	p.sample.Records = records
	return p.sample, nil
}

// profiled adds the flag that imaflow has when built with the tag "profile".
func profiled(profile string, args []string) []string {
	if profile == "" {
		return args
	}
	return append([]string{"--cpu-profile", profile}, args...)
}
