package verify_test

import (
	"crypto"
	"fmt"
	"testing"
	"time"

	"github.com/imaflow/imaflow/testdata/fixture"
	"github.com/imaflow/imaflow/verify"
)

func (s *sender) withBeacon(evidence verify.Evidence) verify.Evidence {
	evidence.Beacon, evidence.BeaconTime = true, s.now
	return evidence
}

func TestRecordsThatNoQuoteEverReaches(t *testing.T) {
	for _, index := range []uint32{10, 11} {
		m := newMachine()
		s := newSender(t, deadlines, m.key())
		s.send("boot", 1, m.records, m.quote(10))
		s.send("boot", 2, recordsOf(volume{"invented", 0}.load(cryptTarget).in(index)), verify.Evidence{})
		for range 12 {
			s.wait(time.Minute)
			s.send("boot", 3, nil, m.quote(10))
		}
		s.wantStatus(verify.Unattested, 1)
		wantKinds(t, s.anomalies, "unattested")
	}
}

func TestBusyHostWhoseQuotesAlwaysLag(t *testing.T) {
	m := newMachine()
	s := newSender(t, deadlines, m.key())
	s.send("boot", 1, m.records, m.quote(10))
	for i := range 12 {
		s.wait(4 * time.Minute)
		next, evidence := len(m.records)+1, m.quote(10)
		s.send("boot", next, m.measure(fileEntry(fmt.Sprint("/", i))), evidence)
	}
	s.wantStatus(verify.Pending, 12)
	wantKinds(t, s.anomalies)
}

func TestOnlyANewQuoteKeepsAHostFresh(t *testing.T) {
	start := func(config verify.Config) (*machine, *sender, verify.Evidence) {
		m := newMachine()
		s := newSender(t, config, m.key())
		evidence := s.withBeacon(m.quote(10))
		s.send("boot", 1, m.records, evidence)
		if !s.host.Status().Fresh {
			t.Fatal("the host does not start fresh")
		}
		return m, s, evidence
	}
	wantStale := func(how string, s *sender) {
		if got := s.host.Status(); got.Fresh || !got.LastQuote.Equal(epoch) {
			t.Errorf("after %s the status is %+v", how, got)
		}
	}

	_, s, _ := start(deadlines)
	s.wait(deadlines.SilentAfter)
	s.send("boot", 2, nil, verify.Evidence{})
	wantStale("an empty message in a silent host's name", s)

	_, s, _ = start(verify.Config{})
	s.wait(time.Hour)
	s.send("boot", 2, nil, verify.Evidence{})
	wantStale("an empty message with no deadlines set", s)

	m, s, _ := start(verify.Config{RequireFresh: true})
	s.send("boot", 2, nil, m.quote(10))
	wantStale("a refused quote", s)

	m, s, evidence := start(deadlines)
	s.wait(24 * time.Hour)
	s.send("boot", 9, nil, verify.Evidence{})
	s.send("boot", 1, m.records, evidence)
	s.wantStatus(verify.Pending, 1)
	wantStale("the last quote in a new generation", s)
}

func TestUnquotedHostFollowsTheBootThatGrows(t *testing.T) {
	m := newMachine()
	s := newSender(t, verify.Config{}, nil)
	s.send("real", 1, m.records, verify.Evidence{})
	s.send("stray", 1, m.records, verify.Evidence{})
	s.send("real", 2, m.measure(fileEntry("/later")), verify.Evidence{})
	if got := s.host.Status(); got.BootID != "real" || got.Records != 2 {
		t.Errorf("status is %+v", got)
	}
}

func TestQuoteOfASecondBankNotReplayed(t *testing.T) {
	honest := sceneOf(t, "lifecycle-6.12")
	honest.evidence.PCRValues = nil
	s := newSender(t, verify.Config{}, honest.key)
	for range 2 {
		s.deliver(verify.Batch{BootID: "boot", FirstRecord: 1, Records: join(honest.records)})
		s.send("boot", len(honest.records)+1, nil, honest.evidence)
	}
	wantSerious(t, s.anomalies, "unattested")
	s.wantStatus(verify.Attested, len(honest.records))
}

func (m *machine) values(indexes ...uint32) (values verify.PCRValues) {
	for _, index := range indexes {
		value := m.pcrs[index]
		values = append(values, verify.PCRValue{Bank: crypto.SHA256, Index: index, Value: value[:]})
	}
	return values
}

func TestClaimOfNoTPMDoesNotExcuseAMismatch(t *testing.T) {
	m := newMachine()
	zeros := noTPMAggregate()
	report := verifyFile(t, verify.FileConfig{Evidence: verify.Evidence{PCRValues: m.values(10)}}, zeros.bytes())
	wantSerious(t, report.Anomalies, "pcr_mismatch")

	m.pcrs[10] = [32]byte{}
	report = verifyFile(t, verify.FileConfig{Evidence: verify.Evidence{PCRValues: m.values(10)}}, zeros.bytes())
	wantKinds(t, report.Anomalies, "no_tpm")
}

func TestFileWhoseSecondPCRStartsInALaterPart(t *testing.T) {
	m := newMachine()
	m.measure(fileEntry("/one").in(11), fileEntry("/two").in(11))
	evidence := m.quote(10, 11)
	evidence.PCRValues = m.values(10, 11)
	for _, parts := range [][][]byte{{join(m.records)}, m.records} {
		if report := verifyFile(t, verify.FileConfig{Key: m.key(), Evidence: evidence}, parts...); report.AttestedRecords != 3 || len(serious(report.Anomalies)) != 0 {
			t.Errorf("in %d parts: %+v", len(parts), report)
		}
		if report := verifyFile(t, verify.FileConfig{Evidence: verify.Evidence{PCRValues: m.values(10, 11)}}, parts...); report.MatchedRecords != 3 {
			t.Errorf("in %d parts, with values alone: %+v", len(parts), report)
		}
		wrong := append(m.values(10), verify.PCRValue{Bank: crypto.SHA256, Index: 11, Value: m.pcrs[10][:]})
		wantSerious(t, verifyFile(t, verify.FileConfig{Evidence: verify.Evidence{PCRValues: wrong}}, parts...).Anomalies, "pcr_mismatch")
	}
}

// No quote proves the order of records in different PCRs.
func TestEventsMovedBeforeAKexec(t *testing.T) {
	m, v := newMachine(), volume{"data", 0}
	m.measure(v.load(cryptTarget).in(11), v.resume(cryptTarget).in(11), fileEntry("boot_aggregate"))
	report := verifyFile(t, verify.FileConfig{Key: m.key(), Evidence: m.quote(10, 11)}, join(m.records))
	if d := named(t, report, "data"); d.Certain {
		t.Errorf("the device may have been made after the kexec: %+v", d)
	}
}

func TestOnlyAQuoteMakesASilentHostAttestedAgain(t *testing.T) {
	m, s := attestedCrypt(t, deadlines)
	records := len(m.records)
	s.wait(deadlines.SilentAfter)
	s.send("boot", records+1, nil, verify.Evidence{})
	s.wantStatus(verify.Pending, records)
	s.send("boot", records+1, nil, newMachine().quote(10))
	s.wantStatus(verify.Pending, records)
	s.send("boot", records+1, nil, m.quote(10))
	s.wantStatus(verify.Attested, records)
}

// The final values hold PCR 11 after records that come later than the first quote.
func TestValuesReadAfterAQuoteAreNoMismatch(t *testing.T) {
	for _, name := range []string{"tcb-mixed-6.12", "per-rule-templates-6.12"} {
		c, honest := fixture.Named(name), sceneOf(t, name)
		quotes := c.Quotes(t)
		evidence, quoted := evidenceOf(t, c, quotes[0]), quotes[0].Records
		evidence.PCRValues = must(verify.ParsePCRValues(c.Read(t, "pcrs.json")))

		report := verifyFile(t, verify.FileConfig{Key: honest.key, Evidence: evidence}, inParts(t, c.Log(t), 3)...)
		if wantSerious(t, report.Anomalies); report.AttestedRecords != quoted {
			t.Errorf("%s: %d records of the file are attested, want %d", name, report.AttestedRecords, quoted)
		}
		s := newSender(t, verify.Config{}, honest.key)
		s.send("boot", 1, honest.records[:quoted], evidence)
		s.wantStatus(verify.Attested, int(quoted))
	}
}

// Anyone can break a stream, and send the old log and its last quote as the next generation.
func TestAnOldQuoteDoesNotKeepADeadHostAttested(t *testing.T) {
	for name, away := range map[string][]time.Duration{
		"silent":     {deadlines.SilentAfter},
		"kept alive": {deadlines.SilentAfter - time.Second, time.Second},
	} {
		m := newMachine()
		s, last := newSender(t, deadlines, m.key()), m.quote(10)
		s.send("boot", 1, m.records, last)
		for _, d := range away {
			s.wait(d)
			s.send("boot", 9, nil, verify.Evidence{})
			s.send("boot", 1, m.records, last)
		}
		if got := s.host.Status(); got.Status != verify.Pending || got.AttestedRecords != 1 {
			t.Errorf("%s: the host is %s with %d records attested", name, got.Status, got.AttestedRecords)
		}
		s.wait(deadlines.AttestWithin)
		s.wantStatus(verify.Unattested, 1)
		s.send("boot", 2, nil, m.quote(10))
		s.wantStatus(verify.Attested, 1)
	}
}

func TestValuesReadAfterAQuoteServeTheNextGenerationToo(t *testing.T) {
	m := newMachine()
	s, quote := newSender(t, verify.Config{}, m.key()), m.quote(10, 11)
	m.measure(fileEntry("/a"), fileEntry("/b").in(11))
	quote.PCRValues = must(verify.ParsePCRValues(fmt.Appendf(nil, "sha256:11=%x", m.pcrs[11])))
	s.send("boot", 1, m.records[:2], quote)
	s.send("boot", 9, nil, verify.Evidence{})
	s.send("boot", 1, m.records[:2], quote)
	s.wantStatus(verify.Pending, 1)
	wantSerious(t, s.anomalies, "log_gap")
}

func TestAHostIsNotBlamedForABeaconOutage(t *testing.T) {
	config := deadlines
	config.RequireFresh = true
	m := newMachine()
	s := newSender(t, config, m.key())
	s.send("boot", 1, m.records, s.withBeacon(m.quote(10)))
	for record := range 8 {
		s.wait(config.AttestWithin / 2)
		records := m.measure(fileEntry(fmt.Sprint("/", record)))
		evidence := m.quote(10)
		evidence.BeaconOutage = true
		s.send("boot", record+2, records, evidence)
	}
	wantKinds(t, s.anomalies)
	if got := s.host.Status(); got.Fresh || got.AttestedRecords != 1 {
		t.Errorf("a stale quote counted: %+v", got)
	}
	s.send("boot", 10, nil, m.quote(10))
	wantKinds(t, s.anomalies, "quote_stale")
}
