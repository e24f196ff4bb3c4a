package verify_test

import (
	"errors"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/imaflow/imaflow/testdata/fixture"
	"github.com/imaflow/imaflow/verify"
)

var deadlines = verify.Config{AttestWithin: 5 * time.Minute, SilentAfter: 10 * time.Minute}

// withoutNoDevices drops the warning that every machine with no device has.
func withoutNoDevices(anomalies []verify.Anomaly) []verify.Anomaly {
	return slices.DeleteFunc(slices.Clone(anomalies), func(a verify.Anomaly) bool {
		return a.Kind == "dm_not_measured" && a.Severity == verify.Warning
	})
}

func wantKinds(t *testing.T, anomalies []verify.Anomaly, want ...string) {
	t.Helper()
	var got []string
	for _, a := range withoutNoDevices(anomalies) {
		got = append(got, a.Kind)
	}
	if !slices.Equal(got, want) {
		t.Errorf("anomalies are %v, want %v", got, want)
	}
}

func TestResultDoesNotDependOnBatches(t *testing.T) {
	captures := slices.DeleteFunc(fixture.All(t), func(c fixture.Capture) bool { return len(c.Quotes(t)) == 0 })
	rapid.Check(t, func(r *rapid.T) {
		c := rapid.SampledFrom(captures).Draw(r, "capture")
		records := split(t, c.Read(t, rapid.SampledFrom(c.Forms()).Draw(r, "form")))
		config := verify.Config{DuplicatesLogged: rapid.Bool().Draw(r, "duplicates logged")}
		whole, cut := newSender(t, config, keyOf(t, c)), newSender(t, config, keyOf(t, c))
		whole.send("boot", 1, records, finalEvidence(t, c))

		largest := max(rapid.IntRange(1, 40).Draw(r, "largest batch"), len(records)/20)
		for sent := 0; sent < len(records); {
			from := max(0, sent-rapid.IntRange(0, 3).Draw(r, "overlap"))
			sent = min(len(records), sent+rapid.IntRange(max(1, largest/2), largest).Draw(r, "size"))
			cut.send("boot", from+1, records[from:sent], verify.Evidence{})
		}
		cut.send("boot", len(records)+1, nil, finalEvidence(t, c))

		want, got := whole.host.Status(), cut.host.Status()
		got.Version = want.Version
		if got != want || !maps.Equal(cut.events, whole.events) || !maps.Equal(cut.latest, whole.latest) || !slices.Equal(cut.anomalyIDs(), whole.anomalyIDs()) {
			r.Fatalf("status %+v with %v, want %+v with %v", got, cut.anomalyIDs(), want, whole.anomalyIDs())
		}
	})
}

func TestRoundOfManyHostsEqualsOneAtATime(t *testing.T) {
	var batches []verify.Batch
	alone, hosts := newStore(), map[*verify.Host]uint64{}
	for i := range 3 {
		for _, c := range fixture.All(t) {
			if len(c.Quotes(t)) == 0 {
				continue
			}
			host, twin := verify.NewHost(fmt.Sprint(c.Name, i)), verify.NewHost(fmt.Sprint(c.Name, i))
			parts, size := inParts(t, c.Log(t), 11+50*i), 11+50*i
			engine := verify.NewEngine(verify.Config{})
			for n, part := range parts {
				b := verify.Batch{
					Host: host, BootID: host.ID(), FirstRecord: uint64(n*size + 1), Records: part,
					Time: epoch, Banks: everyBank, Key: keyOf(t, c),
				}
				if n == len(parts)-1 {
					b.Evidence = finalEvidence(t, c)
				}
				batches = append(batches, b)
				b.Host = twin
				engine.Round([]verify.Batch{b}, alone)
			}
			hosts[host] = c.Number(t, "runtime_measurements_count")
		}
	}
	together := newStore()
	verify.NewEngine(verify.Config{}).Round(batches, together)
	for host, records := range hosts {
		if got := host.Status(); got.Status != verify.Attested || got.AttestedRecords != records {
			t.Errorf("status is %+v", got)
		}
	}
	if !maps.Equal(together.events, alone.events) || !maps.Equal(together.latest, alone.latest) || !slices.Equal(together.anomalyIDs(), alone.anomalyIDs()) {
		t.Error("the verdicts differ")
	}
}

func TestGapAlertsOnceAndHeals(t *testing.T) {
	honest := sceneOf(t, "lifecycle-6.12")
	s := newSender(t, verify.Config{}, honest.key)
	s.send("boot", 1, honest.records[:50], verify.Evidence{})
	if !s.host.OpensGap("boot", 61) || s.host.OpensGap("boot", 51) {
		t.Error("OpensGap is wrong")
	}
	s.send("boot", 61, honest.records[60:100], verify.Evidence{})
	s.send("boot", 111, honest.records[110:], honest.evidence)
	s.wantStatus(verify.Broken, 0)
	if gaps := ofKind(s.anomalies, "log_gap"); len(gaps) != 1 || gaps[0].Record != 51 || s.resends != 1 || len(s.events) != 130 {
		t.Errorf("%d resends, %d events, gaps %+v", s.resends, len(s.events), gaps)
	}
	s.now = s.now.Add(time.Minute)
	s.send("boot", 152, nil, verify.Evidence{})
	if s.resends != 2 {
		t.Errorf("%d resend requests, want the first to be repeated", s.resends)
	}

	s.send("boot", 1, honest.records, honest.evidence)
	s.wantStatus(verify.Attested, 151)
	wantKinds(t, s.anomalies, "log_gap")
	if got := s.host.Status(); got.Generation != 2 || got.Doubtful != 0 || len(s.events) != 280 {
		t.Errorf("%d events, status %+v", len(s.events), got)
	}
}

func TestQuoteOfABankNotReplayed(t *testing.T) {
	honest := sceneOf(t, "hash-sha512-6.1")
	s := newSender(t, verify.Config{}, honest.key)
	for range 2 {
		s.deliver(verify.Batch{BootID: "boot", FirstRecord: 1, Records: join(honest.records)})
		s.send("boot", 16, nil, honest.evidence)
	}
	wantSerious(t, s.anomalies, "unattested")
	s.wantStatus(verify.Attested, 15)
}

func TestMalformedBatchChangesNothing(t *testing.T) {
	honest := sceneOf(t, "uefi-6.12")
	s := newSender(t, verify.Config{}, honest.key)
	log := join(honest.records)
	for _, b := range []verify.Batch{
		{BootID: "boot", FirstRecord: 1, Records: log[:len(log)-5]},
		{BootID: "boot", Records: log},
		{BootID: "boot", FirstRecord: 1, Evidence: verify.Evidence{Quote: honest.evidence.Quote}},
		{Unusable: errors.New("no boot id")},
	} {
		if s.deliver(b).Err == nil {
			t.Errorf("accepted %+v", b)
		}
	}
	wantKinds(t, s.anomalies, "malformed_batch")
	if len(s.events) != 0 {
		t.Errorf("%d events were stored", len(s.events))
	}
	s.send("boot", 1, honest.records, honest.evidence)
	s.wantStatus(verify.Attested, 10)
}

func TestMessageDeliveredAgainIsSkipped(t *testing.T) {
	m := newMachine()
	s := newSender(t, verify.Config{}, m.key())
	gap := verify.Batch{BootID: "boot", FirstRecord: 9, HasPosition: true, Position: verify.Position{Partition: 3, Offset: 7}}
	s.deliver(gap)
	s.deliver(verify.Batch{BootID: "boot", FirstRecord: 1, Records: join(m.records), Evidence: m.quote(10), HasPosition: true})
	before := s.host.Status()
	s.deliver(gap)
	if after := s.host.Status(); after != before || after.Status != verify.Attested {
		t.Errorf("status went from %+v to %+v", before, after)
	}
	if s.host.Applied(gap.Position, s.now.Add(time.Second)) {
		t.Error("a later message at the same offset, as in a topic made again, must be applied")
	}
}

func TestFreshness(t *testing.T) {
	for name, test := range map[string]struct {
		beacon bool
		issued time.Time
		fresh  bool
	}{
		"recent beacon": {true, epoch.Add(-time.Minute), true},
		"old beacon":    {true, epoch.Add(-time.Hour), false},
		"backdated":     {true, epoch.Add(time.Hour), false},
		"forged beacon": {true, time.Time{}, false},
		"plain nonce":   {false, time.Time{}, false},
	} {
		for _, required := range []bool{false, true} {
			t.Run(fmt.Sprint(name, "/", required), func(t *testing.T) {
				m := newMachine()
				s := newSender(t, verify.Config{RequireFresh: required}, m.key())
				for range 2 {
					evidence := m.quote(10)
					evidence.Beacon, evidence.BeaconTime = test.beacon, test.issued
					s.send("boot", 1, m.records, evidence)
				}
				if test.fresh || !required {
					s.wantStatus(verify.Attested, 1)
				} else {
					s.wantStatus(verify.Unattested, 0)
				}
				if test.fresh || !test.beacon && !required {
					wantKinds(t, s.anomalies)
				} else {
					wantKinds(t, s.anomalies, "quote_stale")
				}
				if s.host.Status().Fresh != test.fresh {
					t.Errorf("status is %+v", s.host.Status())
				}
			})
		}
	}
}

func TestSilence(t *testing.T) {
	m := newMachine()
	s := newSender(t, deadlines, m.key())
	evidence := m.quote(10)
	s.send("boot", 1, m.records, evidence)
	if got := s.host.Status().Deadline; !got.Equal(epoch.Add(10 * time.Minute)) {
		t.Errorf("the deadline is %v", got)
	}
	s.wait(9 * time.Minute)
	s.wantStatus(verify.Attested, 1)
	// Someone who repeats the host's last message does not keep it alive.
	s.send("boot", 1, m.records, evidence)
	s.wait(time.Minute)
	s.wait(time.Hour)
	s.wantStatus(verify.Silent, 1)
	s.send("boot", 2, nil, m.quote(10))
	s.wantStatus(verify.Attested, 1)
	wantKinds(t, s.anomalies, "host_silent")
}

func TestRecordsOutrunQuotes(t *testing.T) {
	for name, entries := range map[string]int{"records": 1, "heartbeats": 0} {
		t.Run(name, func(t *testing.T) {
			m := newMachine()
			s := newSender(t, deadlines, m.key())
			s.send("boot", 1, m.records, m.quote(10))
			for minute := range 12 {
				s.now = s.now.Add(time.Minute)
				next := len(m.records) + 1
				s.send("boot", next, m.measure([]entry{fileEntry(fmt.Sprint("/", minute))}[:entries]...), verify.Evidence{})
			}
			s.wantStatus(verify.Unattested, 1)
			s.send("boot", len(m.records)+1, nil, m.quote(10))
			s.wantStatus(verify.Attested, len(m.records))
			wantKinds(t, s.anomalies, "unattested")
		})
	}
}

func TestOlderQuoteOfMoreRecords(t *testing.T) {
	m := newMachine()
	s := newSender(t, verify.Config{}, m.key())
	m.clock = 50000
	s.send("boot", 1, m.records, m.quote(10))
	m.clock = 0
	s.send("boot", 2, m.measure(fileEntry("/late")), m.quote(10))
	wantKinds(t, s.anomalies, "tpm_clock_regressed")
	s.wantStatus(verify.Pending, 1)
}

func TestLaterQuoteThatDropsAPCR(t *testing.T) {
	m := newMachine()
	m.measure(volume{"data", 0}.load(cryptTarget).in(11))
	s := newSender(t, verify.Config{}, m.key())
	s.send("boot", 1, m.records, m.quote(10, 11))
	m.measure(volume{"data", 0}.load(linearTarget(0)).in(11))
	s.send("boot", 3, nil, m.quote(10))
	wantKinds(t, s.anomalies, "unattested")
	s.wantStatus(verify.Unattested, 2)
}

func TestUnknownKeyThenEnrolment(t *testing.T) {
	m := newMachine()
	s := newSender(t, verify.Config{}, nil)
	s.deliver(verify.Batch{BootID: "boot", FirstRecord: 1, Records: join(m.records), Evidence: m.quote(10), OfferedKey: m.publicArea()})
	s.send("boot", 2, nil, m.quote(10))
	s.wantStatus(verify.Unattested, 0)
	s.key = m.key()
	s.send("boot", 2, nil, m.quote(10))
	s.wantStatus(verify.Attested, 1)
	wantKinds(t, s.anomalies, "key_unknown")
}

func TestTrustOnFirstUse(t *testing.T) {
	first, impostor := newMachine(), newMachine()
	s := newSender(t, verify.Config{TrustOnFirstUse: true}, nil)
	offer := func(m *machine, boot string) {
		s.deliver(verify.Batch{BootID: boot, FirstRecord: 1, Records: join(m.records), Evidence: m.quote(10), OfferedKey: m.publicArea()})
	}
	offer(first, "boot")
	offer(impostor, "other")
	offer(first, "boot")
	wantKinds(t, s.anomalies, "quote_invalid")
	if got := s.host.Status(); got.Status != verify.Attested || got.KeySource != "first-use" || got.KeyFingerprint != first.key().Fingerprint() {
		t.Errorf("status is %+v", got)
	}

	s.key = impostor.key()
	offer(impostor, "other")
	if got := s.host.Status(); got.KeySource != "enrolled" || got.BootID != "other" {
		t.Errorf("an enrolled key must win: %+v", got)
	}
	s.key = nil
	offer(first, "third")
	if got := s.host.Status(); got.BootID != "other" || got.Status != verify.Unattested {
		t.Errorf("removing the enrolled key must not revive the pinned one: %+v", got)
	}
}

func TestAnomalyFloodIsLimitedAndHidesNothing(t *testing.T) {
	m, data := newMachine(), volume{"data", 0}
	for i := range 3000 {
		m.measure(bufferEntry("dm_table_load", fmt.Sprint(dmVersion, "name=", i)))
	}
	m.measure(data.load(cryptTarget), data.resume(cryptTarget), data.load(linearTarget(0)))
	s := newSender(t, verify.Config{}, m.key())
	s.send("boot", 1, m.records, m.quote(10))
	flood := ofKind(s.anomalies, "dm_malformed")
	if len(flood) != 1000 || flood[999].Details["limit_reached"] != "true" || len(ofKind(s.anomalies, "protection_removed")) != 1 {
		t.Errorf("%d of %d anomalies are the flood's", len(flood), len(s.anomalies))
	}
}

func TestFileDoesNotDependOnParts(t *testing.T) {
	for _, c := range fixture.All(t) {
		var config verify.FileConfig
		if quotes := c.Quotes(t); len(quotes) > 0 {
			config.Key, config.Evidence = keyOf(t, c), evidenceOf(t, c, quotes[0])
		}
		want, got := verifyFile(t, config, c.Log(t)), verifyFile(t, config, inParts(t, c.Log(t), 3)...)
		if !reflect.DeepEqual(got, want) {
			t.Errorf("%s: the reports differ: %+v and %+v", c.Name, got.Anomalies, want.Anomalies)
		}
	}
}

func TestHostThatStopsWithinTheGraceStillLacksItsDevice(t *testing.T) {
	m, config := newMachine(), deadlines
	config.Policy = must(verify.ParsePolicy([]byte("version: 1\nrules:\n  - name: root\n    devices: {name: root}\n    required: true\n")))
	s := newSender(t, config, m.key())
	s.send("boot", 1, m.records, m.quote(10))
	wantKinds(t, s.anomalies)
	s.wait(time.Hour)
	wantKinds(t, s.anomalies, "required_device_missing", "dm_not_measured", "host_silent")
}
