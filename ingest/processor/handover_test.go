package processor

import (
	"sync"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/imaflow/imaflow/ingest"
	"github.com/imaflow/imaflow/verify"
)

// stall stops the worker that next meets one of the host's events, until release is called.
func (s *site) stall(host string) (release func()) {
	gate := make(chan struct{})
	s.store.before = func(e *verify.Event) {
		if e.Host == host {
			<-gate
		}
	}
	return sync.OnceFunc(func() { close(gate) })
}

func TestAHostThatMovesWaitsAloneForItsOlderMessages(t *testing.T) {
	s := newSite(t, 3, 5)
	s.config.Workers = 3
	slow, once, twice, rebooted, bystander := s.hosts[0], s.hosts[1], s.hosts[2], s.hosts[3], s.hosts[4]
	release := s.stall(slow.ID)
	defer release()
	s.start()
	for _, host := range s.hosts[1:4] {
		s.awaitAttested(host, s.send(0, host.Next()))
	}
	s.send(0, slow.Next())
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
		release := s.stall(slow.ID)
		defer release()
		stop := s.start()
		s.awaitAttested(host, s.send(0, host.Next()))
		s.send(1, slow.Next())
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

func TestABrokenLogDoesNotOvertakeItsResend(t *testing.T) {
	s := newSite(t, 2, 2)
	slow, host := s.hosts[0], s.hosts[1]
	release := s.stall(slow.ID)
	defer release()
	s.start()
	host.Next()
	s.send(0, host.Next())
	s.awaitGap(host)
	s.send(1, slow.Next())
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
			defer s.stall(slow.ID)()
			s.start()
			s.send(0, slow.Next())
			host.Next()
			for range 6 {
				record := toRecord(1, toMessage(host.Next()))
				if name == "bytes" {
					record.Headers = append(record.Headers, kgo.RecordHeader{Key: "padding", Value: make([]byte, maxHostHeld/5)})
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
