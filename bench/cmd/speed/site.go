//go:build linux

package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"runtime"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/segmentio/kafka-go"

	"github.com/imaflow/imaflow/bench"
	"github.com/imaflow/imaflow/ingest"
)

// sendTick is how often a paced fleet's messages are handed to the broker.
const sendTick = 20 * time.Millisecond

// A site is a steady fleet, its servers and one processor.
type site struct {
	*servers
	session   *session
	tree      *tree
	fleet     *bench.Fleet
	keys      string
	processor *process
	sent      int
}

// startSite returns once every host has booted and is attested.
func (s *session) startSite(t *tree, hosts int) (_ *site, err error) {
	v := &site{session: s, tree: t, fleet: bench.NewFleet(bench.Config{Hosts: hosts, Mix: bench.Steady})}
	if v.keys, err = s.enrol(v.fleet); err != nil {
		return nil, err
	}
	if v.servers, err = s.startServers(); err != nil {
		return nil, err
	}
	if err = v.startProcessor(""); err == nil {
		err = v.boot()
	}
	if err != nil {
		return nil, errors.Join(err, v.close())
	}
	return v, nil
}

func (v *site) boot() error {
	// A large fleet's messages are made a part at a time, so that their beacon stays fresh.
	for hosts := range slices.Chunk(v.fleet.Hosts, 20_000) {
		messages, err := v.generate(hosts, (*bench.Host).Next)
		if err != nil {
			return err
		}
		for chunk := range slices.Chunk(messages, 500) {
			if err := v.send(chunk); err != nil {
				return err
			}
		}
		v.sent += len(messages)
		if err := v.awaitCommits(v.processor, v.sent); err != nil {
			return err
		}
	}
	return v.settle()
}

func (v *site) startProcessor(profile string) (err error) {
	const mebibytesPerHost = 0.01
	memory := max(672, int(mebibytesPerHost*float64(len(v.fleet.Hosts))))
	flags := []string{"--max-host-memory", strconv.Itoa(memory), "--max-hosts", strconv.Itoa(max(1_000_000, 2*len(v.fleet.Hosts)))}
	if v.session.Gate {
		// Each worker reads every host's row when it starts, and the gate must mean the same on any machine.
		flags = append(flags, "--workers", "2")
	}
	v.processor, err = v.session.startProcessor(v.tree, v.servers, v.keys, profile, flags...)
	return err
}

func (v *site) stopProcessor() error {
	p := v.processor
	if v.processor = nil; p == nil {
		return nil
	}
	return p.stop()
}

func (v *site) close() error {
	defer v.servers.close()
	return v.stopProcessor()
}

// generate returns one message of each host, over the newest beacon.
func (v *site) generate(hosts []*bench.Host, next func(*bench.Host) bench.Message) ([]bench.Message, error) {
	if err := poll(v.ctx, v.processor.done, v.readBeacon); err != nil {
		return nil, err
	}
	messages, cores := make([]bench.Message, len(hosts)), runtime.GOMAXPROCS(0)
	var group sync.WaitGroup
	for core := range cores {
		group.Go(func() {
			for i := core; i < len(hosts); i += cores {
				messages[i] = next(hosts[i])
			}
		})
	}
	group.Wait()
	return messages, nil
}

func (v *site) readBeacon() error {
	ends, err := v.ends(ingest.TopicControl)
	if err != nil {
		return err
	}
	fetched, err := v.client.Fetch(v.ctx, &kafka.FetchRequest{Topic: ingest.TopicControl, Offset: max(ends[0]-1, 0), MaxBytes: 1 << 20, MaxWait: time.Second})
	if err != nil {
		return err
	}
	record, err := fetched.Records.ReadRecord()
	if err != nil {
		return fmt.Errorf("no beacon: %w", errors.Join(err, fetched.Error))
	}
	value, err := io.ReadAll(record.Value)
	var bulletin struct{ Beacon string }
	if err := errors.Join(err, json.Unmarshal(value, &bulletin)); err != nil {
		return err
	}
	v.fleet.SetBeacon([]byte(bulletin.Beacon))
	return nil
}

// pace sends message i at i intervals after the start.
func (v *servers) pace(messages []bench.Message, start time.Time, interval time.Duration) error {
	for sent := 0; sent < len(messages); time.Sleep(sendTick) {
		upTo := min(len(messages), int(time.Since(start)/interval)+1)
		if err := v.send(messages[sent:upTo]); err != nil {
			return err
		}
		sent = upTo
	}
	return nil
}

// settle waits until all that was sent is stored, and merged as far as ClickHouse wants to.
func (v *site) settle() error {
	if err := v.awaitCommits(v.processor, v.sent); err != nil {
		return err
	}
	return poll(v.ctx, nil, func() error {
		time.Sleep(250 * time.Millisecond)
		return v.expect("SELECT count() FROM system.merges", 0)
	})
}

// check fails unless every host is attested by a fresh quote since that time, with no alarm.
func (v *site) check(since time.Time) error {
	hosts := len(v.fleet.Hosts)
	err := errors.Join(
		v.expect(fmt.Sprintf("SELECT count() FROM hosts WHERE status = 'attested' AND fresh AND toUnixTimestamp64Milli(last_quote) >= %d", since.UnixMilli()), hosts),
		v.expect("SELECT count() FROM anomalies WHERE kind != 'host_silent'", 0))
	// Another commit may have no verdicts, and in a long run the first of them expire.
	if err == nil && v.tree == v.session.current && time.Since(since) < 3*time.Minute {
		err = v.expect("SELECT count() FROM verdicts WHERE verdict = 'trusted'", hosts)
	}
	return err
}
