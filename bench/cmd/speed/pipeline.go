//go:build linux

package main

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"github.com/imaflow/imaflow/bench"
	"github.com/imaflow/imaflow/bench/internal/measure"
)

func runRow(s *session) ([]line, error) {
	plan := s.reference()
	plan.Warm, plan.Timed = 0, 5
	w := plan.Generate()
	r, err := s.compare(s.backlog("run", w), s.evmctl(w.Timed))
	if err != nil {
		return nil, err
	}
	s.throughput = r[0].RecordsPerSecond()
	return []line{
		perRecord(fmt.Sprintf("imaflow run, %d records", r[0].Records), r[0], "evmctl", r[1]).atLeast(costRatio(r[1], r[0]), 1.8),
		{measure: "by the wall clock, " + s.Kafka + " Kafka and ClickHouse", ours: perSecond(s.throughput)},
		{measure: "resident", ours: mebibytes(r[0].Resident)},
	}, nil
}

// steadyRunRow's CPU time includes meeting every host: its key, its checkpoint and its devices.
func steadyRunRow(s *session) ([]line, error) {
	plan := s.steady()
	r, err := s.compare(s.backlog("run", plan.Generate()), s.inMemory("bare", job{Plan: plan, Floor: signaturesOnly}))
	if err != nil {
		return nil, err
	}
	return []line{
		{
			measure: fmt.Sprintf("resident, %d hosts of four devices", plan.Fleet.Hosts), ours: mebibytes(r[0].Resident),
			target: "≤ 500 MiB", verdict: judge(r[0].Resident <= 500<<20),
		},
		besideSignatures("imaflow run from a cold start", r[0], r[1]).times(r[0].CPUPerMessage() / r[1].CPUPerMessage()),
	}, nil
}

// backlog has imaflow run work through a topic that already holds the whole workload. CPU time is
// the whole process's. Wall time runs from its start to its last commit.
func (s *session) backlog(name string, w *measure.Workload) side {
	messages := w.All()
	keys, err := s.enrol(w.Fleet)
	return s.ours(name, func(t *tree) repeater {
		_, buildErr := t.imaflow() // built before the clock starts
		return func(profile string) (measure.Sample, error) {
			if err := errors.Join(err, buildErr); err != nil {
				return measure.Sample{}, err
			}
			return s.workThrough(t, messages, keys, profile)
		}
	})
}

func (s *session) workThrough(t *tree, messages []bench.Message, keys, profile string) (sample measure.Sample, _ error) {
	servers, err := s.startServers()
	if err != nil {
		return sample, err
	}
	defer servers.close()
	for chunk := range slices.Chunk(messages, 500) {
		if err := servers.send(chunk); err != nil {
			return sample, err
		}
	}
	began := time.Now()
	p, err := s.startProcessor(t, servers, keys, profile)
	if err != nil {
		return sample, err
	}
	err = servers.awaitCommits(p, len(messages))
	wall := time.Since(began)
	if err := errors.Join(err, p.stop()); err != nil {
		return sample, err
	}
	sample = p.sample
	sample.Wall, sample.Records, sample.Messages = wall, measure.Records(messages), len(messages)
	return sample, errors.Join(
		servers.expect("SELECT sum(attested_records) FROM hosts", sample.Records),
		servers.expect("SELECT count() FROM dm_events WHERE attested", measure.Events(messages)),
		servers.expect("SELECT count() FROM anomalies WHERE kind != 'history_evicted'", 0))
}

func (s *session) enrol(fleet *bench.Fleet) (string, error) {
	dir, err := s.tempDir()
	if err != nil {
		return "", err
	}
	keys := filepath.Join(dir, "keys")
	return keys, fleet.WriteKeys(keys)
}

func (s *session) startProcessor(t *tree, servers *servers, keys, profile string, flags ...string) (*process, error) {
	binary, err := t.imaflow()
	if err != nil {
		return nil, err
	}
	cmd := s.command(binary, profiled(profile, append([]string{"run", "--brokers", servers.brokers, "--keys", keys}, flags...))...)
	cmd.Env = append(cmd.Env, "IMAFLOW_CLICKHOUSE="+servers.clickhouse.DSN())
	return start(cmd)
}

func (p *process) stop() error {
	_ = p.cmd.Process.Signal(syscall.SIGTERM) // if it has ended, p.err says why
	<-p.done
	return p.err
}
