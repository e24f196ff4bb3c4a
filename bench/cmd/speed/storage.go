//go:build linux

package main

import (
	"fmt"
	"regexp"
	"time"
)

var (
	questionResult = regexp.MustCompile(`(?m)^BenchmarkQuestions/(\S+?)(?:-\d+)?\s+\d+\s+(\d+) ns/op\s+([\d.]+) server-cpu-ms/op`)
	diskResult     = regexp.MustCompile(`([\d.]+) disk-B/event`)
)

// storageRow reads its figures from the sink's own benchmark.
func storageRow(s *session) ([]line, error) {
	lines, err := s.storage(s.current)
	if err != nil || s.other == nil {
		return lines, err
	}
	theirs, err := s.storage(s.other)
	for _, l := range theirs {
		s.twinLines = append(s.twinLines, line{measure: s.other.commit + ": " + l.measure, ours: l.ours, beside: l.beside})
	}
	return lines, err
}

func (s *session) storage(t *tree) ([]line, error) {
	events := s.scaled(10_000_000)
	cmd := s.command("go", "test", module+"/sink", "-run=^$", "-bench=^BenchmarkQuestions$",
		fmt.Sprintf("-benchtime=%dx", s.Repeats), "-timeout=30m")
	cmd.Dir, cmd.Env = t.dir, append(cmd.Env, fmt.Sprint("IMAFLOW_BENCH_EVENTS=", events))
	p, err := output(cmd)
	if err != nil {
		return nil, err
	}
	disk, questions := diskResult.FindStringSubmatch(p.stdout.String()), questionResult.FindAllStringSubmatch(p.stdout.String(), -1)
	if disk == nil || questions == nil {
		return nil, fmt.Errorf("the benchmark gave no figures:\n%s", tail(&p.stdout))
	}
	lines := []line{{measure: fmt.Sprintf("on disk for each of %d events", events), ours: disk[1] + " bytes"}}
	for _, question := range questions {
		wall, err := time.ParseDuration(question[2] + "ns")
		if err != nil {
			return nil, err
		}
		lines = append(lines, line{
			measure: "query " + question[1] + ", mean wall time", ours: wall.Round(time.Millisecond).String(),
			beside: question[3] + " ms of server CPU", target: "< 1s", verdict: judge(wall < time.Second),
		})
	}
	return lines, nil
}
