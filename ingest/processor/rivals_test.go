package processor

import (
	"testing"

	"github.com/imaflow/imaflow/bench"
	"github.com/imaflow/imaflow/verify"
)

// bare is a message that anyone could send: it says that the host's log has this many records.
func bare(host *bench.Host, records uint64) bench.Message {
	return bench.Message{Host: host.ID, BootID: host.BootID(), FirstRecord: records + 1}
}

// deliver is send, but waits until the host's stored state has taken the message.
func (s *judgingSite) deliver(partition int32, m bench.Message) {
	s.t.Helper()
	record := toRecord(partition, toMessage(m))
	s.produce(record)
	s.await("the message to be stored", func() bool {
		return s.ask("SELECT count() FROM host_rows FINAL WHERE host = '%s' AND kafka_partition = %d AND kafka_offset = %d AND toYear(last_seen) > 1970",
			m.Host, partition, record.Offset) == "1"
	})
}

func TestAWorkerWithOlderStateCannotUndoAnothersFinding(t *testing.T) {
	t.Parallel()
	s := newJudgingSite(t, 3)
	visited, moved, listed := s.hosts[0], s.hosts[1], s.hosts[2]
	s.write(s.config.PolicyFile, lenientPolicy)
	s.write(s.config.InventoryFile, "host\n"+listed.ID+"\n")
	s.start()
	s.feed = s.followVerdicts()
	breach := func(host *bench.Host, partition int32) {
		t.Helper()
		host.Plant(bench.WeakCipher)
		s.deliver(partition, host.Next())
		s.awaitVerdict(host.ID, verify.Untrusted, "weak_cipher")
	}
	wantKept := func(host *bench.Host) {
		t.Helper()
		check(t, s.config.Store.Checkpoints(t.Context(), []string{host.ID}, func(id string, checkpoint []byte) error {
			state, err := verify.RestoreHost(id, checkpoint)
			if err == nil && state.Verdict().Verdict != verify.Untrusted {
				t.Errorf("%s is stored as %s", id, state.Verdict().Verdict)
			}
			return err
		}))
	}

	// A stranger leaves a trusted copy of the host with the other worker, and wakes it after the breach.
	length := s.send(0, visited.Next())
	s.awaitVerdict(visited.ID, verify.Trusted)
	s.deliver(1, bare(visited, length))
	breach(visited, 0)
	s.deliver(1, bare(visited, length))
	wantKept(visited)

	// Or wakes the copy that the host has left behind.
	length = s.send(0, moved.Next())
	s.awaitVerdict(moved.ID, verify.Trusted)
	breach(moved, 1)
	s.deliver(0, bare(moved, length))
	wantKept(moved)

	// Or sends the start of the log to the worker that has been expecting the host.
	s.awaitVerdict(listed.ID, verify.Unknown)
	var home int32
	if s.ask("SELECT kafka_partition FROM host_rows FINAL WHERE host = '%s'", listed.ID) == "1" {
		home = 1
	}
	first := listed.Next()
	s.deliver(1-home, first)
	breach(listed, 1-home)
	s.deliver(home, first)
	wantKept(listed)
}
