//go:build linux

package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/segmentio/kafka-go"
	"golang.org/x/sync/errgroup"

	"github.com/imaflow/imaflow/bench"
	"github.com/imaflow/imaflow/verify"
)

const (
	verdictsTopic = "ima.verdicts"
	breachRun     = 20 * time.Second
	breaches      = 400
)

// breachRow has a steady fleet quote once a minute, while some hosts turn to a weak cipher. The delay
// runs from when such a message was due to be sent to when its host is read as untrusted.
func breachRow(s *session) (_ []line, err error) {
	hosts := cmp.Or(s.Hosts, s.scaled(100_000))
	v, err := s.startSite(s.current, hosts)
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, v.close()) }()
	interval := time.Minute / time.Duration(hosts)
	sending, due := v.fleet.Hosts[:max(1, int(breachRun/interval))], map[string]time.Duration{}
	for i := 0; i < len(sending); i += max(1, len(sending)/breaches) {
		sending[i].Plant(bench.WeakCipher)
		due[sending[i].ID] = time.Duration(i) * interval
	}
	messages, err := v.generate(sending, (*bench.Host).Next)
	if err != nil {
		return nil, err
	}
	ends, err := v.ends(verdictsTopic)
	if err != nil {
		return nil, err
	}

	ctx, cancel := context.WithTimeout(s.ctx, breachRun+time.Minute)
	defer cancel()
	watch := &breachWatch{began: time.Now(), due: due, done: cancel}
	var group errgroup.Group
	group.Go(func() error { return v.pace(messages, watch.began, interval) })
	for partition, end := range ends {
		group.Go(func() error { return watch.read(ctx, v.brokers, partition, end) })
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}
	if len(due) > 0 {
		return nil, fmt.Errorf("%d hosts never became untrusted", len(due))
	}
	return []line{delayLine(fmt.Sprintf("p99 of %d breaches among %d hosts", len(watch.delays), hosts), watch.delays)}, nil
}

// A breachWatch times the first untrusted verdict of each host that is due to get one.
type breachWatch struct {
	began time.Time
	done  func()

	mu     sync.Mutex
	due    map[string]time.Duration
	delays []time.Duration
}

func (w *breachWatch) read(ctx context.Context, brokers string, partition int, offset int64) error {
	reader := kafka.NewReader(kafka.ReaderConfig{Brokers: []string{brokers}, Topic: verdictsTopic, Partition: partition, MaxWait: time.Second})
	defer reader.Close()
	if err := reader.SetOffset(offset); err != nil {
		return err
	}
	for {
		m, err := reader.ReadMessage(ctx)
		if ctx.Err() != nil {
			return nil
		}
		var v struct {
			Host    string
			Verdict verify.Trust
		}
		if err := cmp.Or(err, json.Unmarshal(m.Value, &v)); err != nil {
			return err
		}
		if v.Verdict == verify.Untrusted {
			w.note(v.Host)
		}
	}
}

func (w *breachWatch) note(host string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if due, expected := w.due[host]; expected {
		w.delays = append(w.delays, time.Since(w.began)-due)
		if delete(w.due, host); len(w.due) == 0 {
			w.done()
		}
	}
}
