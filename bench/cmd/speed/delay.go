//go:build linux

package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/segmentio/kafka-go"
	"golang.org/x/sync/errgroup"

	"github.com/imaflow/imaflow/bench"
	"github.com/imaflow/imaflow/ingest"
	"github.com/imaflow/imaflow/verify"
)

const delayRun = 10 * time.Second

// delayRow sends at half the throughput of the run row. Each host turns to a weak cipher once, and
// the delay runs from when that message was due to be sent to when its alert is read.
func delayRow(s *session) ([]line, error) {
	if s.throughput == 0 {
		if _, err := runRow(s); err != nil {
			return nil, err
		}
	}
	const batch = 200
	fleet := bench.NewFleet(bench.Config{Hosts: s.scaled(1000), Batch: batch})
	warm := fleet.Round()
	interval := time.Duration(batch / (s.throughput / 2) * float64(time.Second))
	rounds := max(1, int(delayRun/interval)/len(warm))
	var messages []bench.Message
	due := map[string]time.Duration{}
	for round := range rounds {
		for i, h := range fleet.Hosts {
			if i%rounds == round {
				h.Plant(bench.WeakCipher)
				due[h.ID] = time.Duration(len(messages)) * interval
			}
			messages = append(messages, h.Next())
		}
	}
	delays, err := s.alertDelays(fleet, warm, messages, interval, due)
	if err != nil {
		return nil, err
	}
	return []line{delayLine(fmt.Sprintf("p99 of %d alerts at %s", len(delays), perSecond(s.throughput/2)), delays)}, nil
}

func delayLine(what string, delays []time.Duration) line {
	slices.Sort(delays)
	median, p99 := delays[len(delays)/2].Round(time.Millisecond), delays[len(delays)*99/100].Round(time.Millisecond)
	return line{measure: what, ours: p99.String(), beside: median.String() + " median", target: "< 1s", verdict: judge(p99 < time.Second)}
}

func (s *session) alertDelays(fleet *bench.Fleet, warm, messages []bench.Message, interval time.Duration, due map[string]time.Duration) (delays []time.Duration, err error) {
	keys, err := s.enrol(fleet)
	if err != nil {
		return nil, err
	}
	servers, err := s.startServers()
	if err != nil {
		return nil, err
	}
	defer servers.close()
	if err := servers.send(warm); err != nil {
		return nil, err
	}
	p, err := s.startProcessor(s.current, servers, keys, s.profilePath("alerts", 1))
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, p.stop()) }()
	if err := servers.awaitCommits(p, len(warm)); err != nil {
		return nil, err
	}

	began := time.Now()
	var group errgroup.Group
	group.Go(func() error { return servers.pace(messages, began, interval) })
	group.Go(func() (err error) {
		delays, err = s.readAlerts(servers.brokers, began, due)
		return err
	})
	err = group.Wait()
	return delays, err
}

func (s *session) readAlerts(brokers string, began time.Time, due map[string]time.Duration) ([]time.Duration, error) {
	ctx, cancel := context.WithTimeout(s.ctx, patience)
	defer cancel()
	reader := kafka.NewReader(kafka.ReaderConfig{Brokers: []string{brokers}, Topic: ingest.TopicAnomalies, MaxWait: 250 * time.Millisecond})
	defer reader.Close()
	var delays []time.Duration
	for len(delays) < len(due) {
		m, err := reader.ReadMessage(ctx)
		if err != nil {
			return nil, fmt.Errorf("after %d of %d alerts: %w", len(delays), len(due), err)
		}
		var a verify.Anomaly
		if err := json.Unmarshal(m.Value, &a); err != nil {
			return nil, err
		}
		if a.Kind == bench.WeakCipher.Kind() {
			delays = append(delays, time.Since(began)-due[a.Host])
		}
	}
	return delays, nil
}
