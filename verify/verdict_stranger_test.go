package verify_test

import (
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/imaflow/imaflow/testdata/fixture"
	"github.com/imaflow/imaflow/verify"
)

func TestAConditionOfAClaimedBootEndsWithTheRealOnesQuote(t *testing.T) {
	s := newStation(t, verify.Config{AttestWithin: time.Minute})
	s.useRules("rules: [{name: needed, devices: root, required: true, grace: 1s}]")
	s.quote()
	s.quote()
	s.want(verify.Trusted)
	s.take(verify.Batch{BootID: "claimed", FirstRecord: 1, Records: s.machine.records[0]})
	s.pass(time.Minute)
	s.want(verify.Untrusted, "required_device_missing", "unattested")
	s.quote()
	s.want(verify.Trusted)
}

func TestABurstOfBrokenLogsDoesNotPutTheResendOff(t *testing.T) {
	s := trustedStation(t, verify.Config{})
	for range 12 {
		s.take(verify.Batch{BootID: s.bootID(), FirstRecord: 9999})
		s.take(verify.Batch{BootID: s.bootID(), FirstRecord: 1, Records: fileEntry("/forged").bytes()})
	}
	s.answered = s.resends
	for range 8 {
		s.pass(15 * time.Second)
		s.quote()
	}
	s.want(verify.Trusted)
}

func TestAQuoteThatIsSentAgainDisprovesNothingNew(t *testing.T) {
	s := newStation(t, verify.Config{})
	// The clock of the processor that made this beacon is ahead of the broker's.
	last := s.take(s.quoted(s.now.Add(30 * time.Second)))
	s.activate(volume{"swap", 1}, nullCipher)
	s.take(s.records())
	s.take(verify.Batch{BootID: s.bootID(), FirstRecord: 9999})
	s.take(last)
	s.want(verify.Untrusted, "weak_cipher")
}

func TestAHostIsUnsettledUntilItQuotesOnItsNewPartition(t *testing.T) {
	s, offset := newStation(t, verify.Config{}), int64(0)
	take := func(partition int32, b verify.Batch, want bool) {
		t.Helper()
		offset++
		b.HasPosition, b.Position = true, verify.Position{Partition: partition, Offset: offset}
		if s.take(b); s.host.Unsettled() != want {
			t.Fatalf("after message %d, unsettled is not %v", offset, want)
		}
	}
	first := s.quoted(s.now)
	take(0, first, false)
	take(1, s.records(), true)
	take(1, first, true)
	take(1, s.quoted(s.now), false)
}

// The release wrote this checkpoint of a host whose attested swap device has a null cipher.
func TestACarriedOverHostsDevicesAreJudgedThoughItsAnomaliesAreGone(t *testing.T) {
	checkpoint := must(os.ReadFile(filepath.Join(fixture.Root(), "testdata", "golden", "checkpoint-v1-weak-cipher")))
	for _, kept := range []bool{false, true} {
		s := newStation(t, verify.Config{})
		s.host = must(verify.RestoreHost("host", checkpoint))
		var stored []verify.Anomaly
		if kept {
			s.activate(volume{"swap", 1}, nullCipher)
			other := newSender(t, verify.Config{}, nil)
			other.send("boot", 1, s.machine.records, verify.Evidence{})
			a := ofKind(other.anomalies, "weak_cipher")[0]
			a.Stream, a.Attested = s.host.Status().Stream, true
			stored = append(stored, a)
		}
		s.engine.Adopt(s.host, stored, s.now, s)
		if s.want(verify.Untrusted, "weak_cipher"); (len(s.anomalies) == 0) != kept {
			t.Errorf("with the old anomaly kept (%v), these are raised: %v", kept, s.anomalies)
		}
	}
}
