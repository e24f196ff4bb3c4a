//go:build linux

package main

import (
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"time"
)

const storedEvents = 10_000_000

var (
	questionResult = regexp.MustCompile(`(?m)^BenchmarkQuestions/(\S+?)(?:-\d+)?\s+\d+\s+(\d+) ns/op\s+([\d.]+) server-cpu-ms/op`)
	diskResult     = regexp.MustCompile(`([\d.]+) disk-B/event`)
)

// stored is what the sink's own benchmark gives.
type stored struct {
	bytesAnEvent string
	questions    []answered
}

type answered struct {
	name string
	wall time.Duration
	// serverCPU is in milliseconds.
	serverCPU float64
}

func storageRow(s *session) ([]line, error) {
	usual, err := s.storage(s.current, 1)
	if err != nil {
		return nil, err
	}
	older, err := s.storage(s.current, 10)
	if err != nil {
		return nil, err
	}
	lines := usual.lines(s.scaled(storedEvents))
	for i, q := range older.questions {
		l := line{measure: "query " + q.name + ", ten times the past boots", ours: q.cpuText(), beside: usual.questions[i].cpuText()}
		lines = append(lines, l.atMost(q.serverCPU/usual.questions[i].serverCPU, 1.2))
	}
	if s.other == nil {
		return lines, nil
	}
	theirs, err := s.storage(s.other, 1)
	for _, l := range theirs.lines(s.scaled(storedEvents)) {
		s.twinLines = append(s.twinLines, line{measure: s.other.commit + ": " + l.measure, ours: l.ours, beside: l.beside})
	}
	return lines, err
}

func (q answered) cpuText() string { return fmt.Sprintf("%.0f ms of server CPU", q.serverCPU) }

func (r stored) lines(events int) []line {
	lines := []line{{measure: fmt.Sprintf("on disk for each of %d events", events), ours: r.bytesAnEvent + " bytes"}}
	for _, q := range r.questions {
		lines = append(lines, line{
			measure: "query " + q.name + ", mean wall time", ours: q.wall.Round(time.Millisecond).String(),
			beside: q.cpuText(), target: "≤ 0.5s", verdict: judge(q.wall <= time.Second/2),
		})
	}
	return lines
}

func (s *session) storage(t *tree, pastBoots int) (r stored, _ error) {
	cmd := s.command("go", "test", module+"/sink", "-run=^$", "-bench=^BenchmarkQuestions$",
		fmt.Sprintf("-benchtime=%dx", s.Repeats), "-timeout=30m")
	cmd.Dir = t.dir
	cmd.Env = append(cmd.Env, fmt.Sprint("IMAFLOW_BENCH_EVENTS=", s.scaled(storedEvents)), fmt.Sprint("IMAFLOW_BENCH_PAST_BOOTS=", pastBoots))
	p, err := output(cmd)
	if err != nil {
		return r, err
	}
	disk, questions := diskResult.FindStringSubmatch(p.stdout.String()), questionResult.FindAllStringSubmatch(p.stdout.String(), -1)
	if disk == nil || questions == nil {
		return r, fmt.Errorf("the benchmark gave no figures:\n%s", tail(&p.stdout))
	}
	r.bytesAnEvent = disk[1]
	for _, question := range questions {
		wall, wallErr := time.ParseDuration(question[2] + "ns")
		cpu, cpuErr := strconv.ParseFloat(question[3], 64)
		if err := errors.Join(wallErr, cpuErr); err != nil {
			return r, err
		}
		r.questions = append(r.questions, answered{question[1], wall, cpu})
	}
	return r, nil
}
