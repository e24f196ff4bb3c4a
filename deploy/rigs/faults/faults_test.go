//go:build unix

package faults_test

import (
	"bytes"
	"encoding/binary"
	"math/rand/v2"
	"slices"
	"strconv"
	"syscall"
	"time"

	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/imaflow/imaflow/ingest"
	"github.com/imaflow/imaflow/testdata/fixture/servers"
)

// storm injects faults into a rig while a workload runs. A fault leaves the servers healthy and at
// least one processor running, but does not wait for them to recover: the next one may hit first.
type storm struct {
	*rig
	load   *workload
	random *rand.Rand
}

type fault struct {
	name   string
	inject func(*storm)
}

func faults() []fault {
	all := []fault{
		{"kill -9 at random", (*storm).killAtRandom},
		{"processors join", (*storm).join},
		{"a processor leaves", (*storm).leave},
		{"frozen past its session", (*storm).freeze},
		{"Kafka restarted", func(s *storm) { s.outage(s.kafka.Stop, s.kafka.Start) }},
		{"Kafka unreachable", func(s *storm) { s.outage(s.kafka.Proxy.Refuse, s.kafka.Proxy.Heal) }},
		{"Kafka slow", func(s *storm) { s.outage(s.delay(s.kafka.Proxy), s.kafka.Proxy.Heal) }},
		{"ClickHouse restarted", func(s *storm) { s.outage(s.clickhouse.Stop, s.clickhouse.Start) }},
		{"ClickHouse loses power", (*storm).cutPower},
		{"ClickHouse unreachable", func(s *storm) { s.outage(s.clickhouse.Proxy.Refuse, s.clickhouse.Proxy.Heal) }},
		{"ClickHouse slow", func(s *storm) { s.outage(s.delay(s.clickhouse.Proxy), s.clickhouse.Proxy.Heal) }},
		{"an insert's answer lost", (*storm).loseInsertAnswer},
		{"an anomaly's acknowledgement lost", func(s *storm) { s.intercept(s.kafka.Proxy, producesTo(ingest.TopicAnomalies)) }},
		{"offsets reset", (*storm).rewind},
		{"partitions added", (*storm).addPartitions},
		{"repeated batches", func(s *storm) { s.send(s.load.repeats()) }},
		{"repeats on another partition, then kill -9", (*storm).strayThenKill},
		{"overlapping batches", func(s *storm) { s.send(s.load.nextOverlapping()) }},
		{"kill -9 at publishing anomalies", func(s *storm) { s.killAt(s.kafka.Proxy, producesTo(ingest.TopicAnomalies)) }},
		{"kill -9 at publishing rejections", func(s *storm) { s.killAt(s.kafka.Proxy, producesTo(ingest.TopicRejected)) }},
		{"kill -9 at publishing verdicts", func(s *storm) { s.killAt(s.kafka.Proxy, producesTo(ingest.TopicVerdicts)) }},
		{"policy changed, then kill -9", (*storm).changePolicy},
		{"a waiver given, then kill -9", func(s *storm) { s.waiveOne() }},
		{"a waiver ended, then kill -9", (*storm).endWaiver},
		// Each commit starts by finding the group's coordinator.
		{"kill -9 before the commit", func(s *storm) { s.killAt(s.kafka.Proxy, asks(kmsg.FindCoordinator)) }},
		{"kill -9 at the commit", func(s *storm) { s.killAt(s.kafka.Proxy, asks(kmsg.OffsetCommit)) }},
	}
	for _, table := range tables {
		all = append(all, fault{"kill -9 at inserting " + table, func(s *storm) { s.killAt(s.clickhouse.Proxy, inserts(table)) }})
	}
	return all
}

// tables are in the order of a flush.
var tables = []string{"event_rows", "measurement_rows", "device_rows", "watermark_rows", "anomaly_rows", "verdict_rows", "present_rows", "host_rows", "base_rows"}

type matcher = func(request []byte) bool

func inserts(table string) matcher {
	return func(request []byte) bool {
		_, statement, ok := bytes.Cut(request, []byte("INSERT INTO "))
		return ok && bytes.HasPrefix(bytes.TrimLeft(statement, "`\""), []byte(table))
	}
}

// asks matches a processor's Kafka request of one kind.
func asks(key kmsg.Key) matcher {
	return func(request []byte) bool {
		return len(request) > 14 && binary.BigEndian.Uint16(request[4:]) == uint16(key) && bytes.HasPrefix(request[14:], []byte("imaflow"))
	}
}

func producesTo(topic string) matcher {
	return func(request []byte) bool {
		return asks(kmsg.Produce)(request) && bytes.Contains(request, []byte(topic))
	}
}

func (s *storm) round() { s.send(s.load.next()) }

func (s *storm) pause(most time.Duration) { time.Sleep(time.Duration(s.random.Int64N(int64(most)))) }

// startOne varies the workers, and gives some processors room for so few hosts that they evict.
func (s *storm) startOne() {
	s.start("--workers", strconv.Itoa(1+s.random.IntN(3)), "--max-hosts", []string{"6", "1000"}[s.random.IntN(2)])
}

func (s *storm) takeOne() *process {
	i := s.random.IntN(len(s.running))
	p := s.running[i]
	s.running = slices.Delete(s.running, i, i+1)
	return p
}

func (s *storm) killAtRandom() {
	s.catchUp()
	s.round()
	s.pause(250 * time.Millisecond)
	s.takeOne().kill()
	s.startOne()
}

func (s *storm) join() {
	if len(s.running) >= 3 {
		s.takeOne().stop()
	}
	for len(s.running) < 3 {
		s.round()
		s.startOne()
	}
}

func (s *storm) leave() {
	if len(s.running) == 1 {
		s.startOne()
	}
	s.catchUp()
	s.round()
	s.pause(100 * time.Millisecond)
	s.takeOne().stop()
}

// freeze wakes a processor only when the others have taken its partitions and gone past its state.
func (s *storm) freeze() {
	s.catchUp()
	s.round()
	s.pause(150 * time.Millisecond)
	frozen := s.takeOne()
	frozen.signal(syscall.SIGSTOP)
	if len(s.running) == 0 {
		s.startOne()
	}
	s.round()
	time.Sleep(sessionTimeout)
	s.catchUp()
	frozen.signal(syscall.SIGCONT)
	s.running = append(s.running, frozen)
}

func (s *storm) outage(begin, end func()) {
	s.round()
	s.pause(100 * time.Millisecond)
	begin()
	s.pause(sessionTimeout * 3 / 2)
	end()
	s.reconnect()
}

// cutPower strikes when offsets have just been committed, and the next flush may be under way.
func (s *storm) cutPower() {
	s.round()
	s.catchUp()
	s.outage(func() {
		if !s.clickhouse.CutPower() {
			s.t.Log("this system cannot tell what is not yet on disk, so the server was only stopped")
		}
	}, s.clickhouse.Start)
}

// delay makes a server slow, or has it hang.
func (s *storm) delay(proxy *servers.Proxy) func() {
	return func() { proxy.Delay([]time.Duration{200 * time.Millisecond, time.Hour}[s.random.IntN(2)]) }
}

// intercept sends rounds until a request matches. The server gets it, but its answer is lost.
func (s *storm) intercept(proxy *servers.Proxy, match matcher) {
	s.catchUp()
	matched := make(chan struct{})
	proxy.SwallowAnswer(func(request []byte) bool {
		if !match(request) {
			return false
		}
		close(matched)
		return true
	})
	for range 30 {
		s.round()
		select {
		case <-matched:
			return
		case <-time.After(2 * time.Second):
		}
	}
	s.t.Fatal("no processor made the request that the fault waits for")
}

// loseInsertAnswer lets an insert's statement through, and matches the data that follows it. With
// one worker, nothing else is being inserted.
func (s *storm) loseInsertAnswer() {
	s.stopAll()
	s.start("--workers", "1")
	isStatement, started := inserts(tables[s.random.IntN(len(tables))]), false
	s.intercept(s.clickhouse.Proxy, func(request []byte) bool {
		isData := started && len(request) > 100 && !bytes.Contains(request, []byte("SELECT"))
		started = started || isStatement(request)
		return isData
	})
}

// killAt kills every processor while one of them is making a request, since the proxy cannot tell whose it is.
func (s *storm) killAt(proxy *servers.Proxy, match matcher) {
	s.catchUp()
	victims := s.running
	s.intercept(proxy, func(request []byte) bool {
		if !match(request) {
			return false
		}
		for _, p := range victims {
			p.signal(syscall.SIGKILL)
		}
		return true
	})
	for _, p := range victims {
		p.kill()
	}
	s.running = nil
	s.startOne()
}

// strayThenKill leaves checkpoints that hosts' own workers have not seen, but their successors load.
func (s *storm) strayThenKill() {
	// A stray that still adds records somewhere is outside the guarantee, so no worker may be behind.
	s.catchUp()
	s.join()
	s.catchUp()
	repeats := s.load.repeats()
	for i := range repeats {
		repeats[i].stray = true
	}
	s.send(repeats)
	s.killAt(s.clickhouse.Proxy, inserts("watermark_rows"))
}

func (s *storm) rewind() {
	s.round()
	s.stopAll()
	s.resetOffsets()
	s.startOne()
	s.startOne()
}

// addPartitions moves hosts, once or twice, while their older messages are unread.
func (s *storm) addPartitions() {
	s.catchUp()
	frozen := s.running[s.random.IntN(len(s.running))]
	frozen.signal(syscall.SIGSTOP)
	s.round()
	for range 1 + s.random.IntN(2) {
		s.round()
		s.ends = append(s.ends, 0)
		s.kafka.AddPartitions(ingest.TopicLogs, len(s.ends))
		s.reconnect()
		s.round()
	}
	if len(s.running) < 3 {
		s.startOne()
	}
	frozen.signal(syscall.SIGCONT)
}
