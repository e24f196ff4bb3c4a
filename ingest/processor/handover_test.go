package processor

import (
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/imaflow/imaflow/bench"
	"github.com/imaflow/imaflow/ingest"
	"github.com/imaflow/imaflow/ingest/processor/internal/handover"
	"github.com/imaflow/imaflow/verify"
)

// stall returns a function that stops a partition's worker with a message of the host's, so that it
// reads nothing sent later, and one that lets it go on. It must be called before the processor starts.
func (s *site) stall(host *bench.Host) (block func(partition int32), release func()) {
	gate := make(chan struct{})
	var reached atomic.Bool
	s.store.before = func(e *verify.Event) {
		if e.Host == host.ID {
			reached.Store(true)
			<-gate
		}
	}
	return func(partition int32) {
		s.send(partition, host.Next())
		s.await("the worker to stall", reached.Load)
	}, sync.OnceFunc(func() { close(gate) })
}

func TestAHostThatMovesWaitsAloneForItsOlderMessages(t *testing.T) {
	s := newSite(t, 3, 5)
	s.config.Workers = 3
	slow, once, twice, rebooted, bystander := s.hosts[0], s.hosts[1], s.hosts[2], s.hosts[3], s.hosts[4]
	block, release := s.stall(slow)
	defer release()
	s.start()
	for _, host := range s.hosts[1:4] {
		s.awaitAttested(host, s.send(0, host.Next()))
	}
	block(0)
	for _, host := range s.hosts[1:4] {
		s.send(0, host.Next())
	}
	s.send(1, once.Next())
	s.send(2, twice.Next())
	rebooted.Reboot()
	lengths := []uint64{s.send(1, once.Next()), s.send(1, twice.Next()), s.send(1, rebooted.Next())}
	s.awaitAttested(bystander, s.send(1, bystander.Next()))
	s.awaitMetric("imaflow_held_messages", 5)

	release()
	for i, host := range s.hosts[1:4] {
		s.awaitAttested(host, lengths[i])
	}
	s.awaitFindings()
	s.awaitMetric(`imaflow_lag_messages{partition="1"}`, 0)
}

func TestARebootDoesNotOvertakeAHostThatMovedTwice(t *testing.T) {
	for _, last := range []int32{0, 2} {
		s := newSite(t, 3, 2)
		s.config.Workers = 3
		slow, host := s.hosts[0], s.hosts[1]
		block, release := s.stall(slow)
		defer release()
		stop := s.start()
		s.awaitAttested(host, s.send(0, host.Next()))
		block(1)
		total := s.send(1, host.Next())
		host.Reboot()
		length := s.send(last, host.Next())
		s.awaitMetric("imaflow_held_messages", 1)
		release()
		s.awaitAttested(host, length)
		s.awaitMetric("imaflow_records_total", int(total+length+s.store.host(slow.ID).Records))
		stop()
	}
}

func TestARebootNeedsALookUpOnlyIfTheHostHasStrayed(t *testing.T) {
	s := newSite(t, 2, 2)
	settled, stray := s.hosts[0], s.hosts[1]
	s.start()
	s.awaitAttested(settled, s.send(0, settled.Next()))
	s.awaitAttested(stray, s.send(0, stray.Next()))
	s.awaitAttested(stray, s.send(1, stray.Next()))
	for host, wantsLookUp := range map[*bench.Host]bool{settled: false, stray: true} {
		s.awaitMetric(`imaflow_lag_messages{partition="1"}`, 0)
		before := s.store.lookups.Load()
		host.Reboot()
		s.send(0, host.Next())
		s.await("the new boot", func() bool { return s.store.host(host.ID).BootID == host.BootID() })
		if lookedUp := s.store.lookups.Load() > before; lookedUp != wantsLookUp {
			t.Errorf("%s is looked up: %v", host.ID, lookedUp)
		}
	}
}

func TestABrokenLogDoesNotOvertakeItsResend(t *testing.T) {
	s := newSite(t, 2, 2)
	slow, host := s.hosts[0], s.hosts[1]
	block, release := s.stall(slow)
	defer release()
	s.start()
	host.Next()
	s.send(0, host.Next())
	s.awaitGap(host)
	block(1)
	s.send(1, host.Resend())
	length := s.send(0, host.Next())
	s.awaitMetric("imaflow_held_messages", 1)
	release()
	s.awaitAttested(host, length)
}

func TestProducersThatDisagreeOnThePartition(t *testing.T) {
	s := newSite(t, 2, 4)
	lengths := make([]uint64, len(s.hosts))
	for round := range 6 {
		for i, host := range s.hosts {
			record := toRecord(int32(i+round)%2, toMessage(host.Next()))
			record.Timestamp = time.Now().Add(-time.Minute)
			s.produce(record)
		}
	}
	for i, host := range s.hosts {
		lengths[i] = s.send(0, host.Next())
	}
	s.start()
	for i, host := range s.hosts {
		s.awaitAttested(host, lengths[i])
	}
	s.awaitFindings()
}

func TestAWaitIsBoundedInTimeAndBytes(t *testing.T) {
	for name, timeout := range map[string]time.Duration{"time": 200 * time.Millisecond, "bytes": time.Hour} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t, 2, 2)
			s.config.HandoverTimeout = timeout
			slow, host := s.hosts[0], s.hosts[1]
			block, release := s.stall(slow)
			defer release()
			s.start()
			block(0)
			host.Next()
			for range 6 {
				record := toRecord(1, toMessage(host.Next()))
				if name == "bytes" {
					record.Headers = append(record.Headers, kgo.RecordHeader{Key: "padding", Value: make([]byte, handover.MaxHostBytes/5)})
				}
				s.produce(record)
			}
			s.awaitGap(host)
		})
	}
}

func TestAddedPartitionsAreRead(t *testing.T) {
	s := newSite(t, 1, 1)
	s.start()
	s.send(0, s.hosts[0].Next())
	s.broker.AddPartitions(ingest.TopicLogs, 2)
	s.client = s.broker.Client(kgo.RecordPartitioner(kgo.ManualPartitioner()))
	s.awaitAttested(s.hosts[0], s.send(1, s.hosts[0].Next()))
	s.awaitFindings()
}

// The worker that a host has left still holds its older state, and must not store that as the newest.
func TestARepeatOnAHostsFormerPartitionLosesNothing(t *testing.T) {
	for _, reboots := range []int{0, 1} {
		s := newSite(t, 2, 1)
		s.config.Workers = 2
		host := s.hosts[0]
		stop := s.start()
		s.send(0, host.Next())
		repeat := host.Next()
		s.send(0, repeat)
		for range reboots {
			host.Reboot()
		}
		s.awaitAttested(host, s.send(0, host.Next()))
		length := s.send(1, host.Next())
		s.awaitAttested(host, length)

		s.send(0, repeat)
		s.await("the repeat", func() bool { return s.store.host(host.ID).Position.Partition == 0 })
		if got := s.store.host(host.ID).AttestedRecords; got != length {
			t.Errorf("after %d reboots, %d records are attested, want %d", reboots, got, length)
		}
		stop()
	}
}
