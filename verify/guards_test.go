package verify_test

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/imaflow/imaflow/verify"
)

func noTPMAggregate() entry {
	return entry{pcr: 10, template: "ima-ng", data: slices.Concat(digestField([32]byte{}), field([]byte("boot_aggregate\x00")))}.sealed()
}

// attestedCrypt returns a host whose one device a fresh quote has covered.
func attestedCrypt(t *testing.T, config verify.Config) (*machine, *sender) {
	m, v := newMachine(), volume{"data", 0}
	m.measure(v.load(cryptTarget), v.resume(cryptTarget))
	s := newSender(t, config, m.key())
	s.send("boot", 1, m.records, s.withBeacon(m.quote(10)))
	return m, s
}

func TestBeaconWithoutItsNonce(t *testing.T) {
	m := newMachine()
	s := newSender(t, verify.Config{}, m.key())
	evidence := s.withBeacon(m.quote(10))
	evidence.Nonce = nil
	s.send("boot", 1, m.records, evidence)
	wantKinds(t, s.anomalies, "quote_invalid")
}

func TestUnusableKeyIsNotReplacedByAnOfferedOne(t *testing.T) {
	m := newMachine()
	s := newSender(t, verify.Config{TrustOnFirstUse: true}, nil)
	s.deliver(verify.Batch{BootID: "boot", FirstRecord: 1, Records: join(m.records), Evidence: m.quote(10), OfferedKey: m.publicArea(), KeyUnusable: errors.New("damaged")})
	s.wantStatus(verify.Unattested, 0)
}

func TestNewerQuoteBringsBackASupersededBoot(t *testing.T) {
	m, s := attestedCrypt(t, verify.Config{})
	s.send("copy", 1, m.records, m.quote(10))
	s.send("boot", 1, m.records, m.quote(10))
	if got := s.host.Status(); got.BootID != "boot" || got.Status != verify.Attested {
		t.Errorf("status is %+v", got)
	}
}

func TestOldBootUnderThePresentID(t *testing.T) {
	m := newMachine()
	old := m.quote(10)
	m.reboot()
	s := newSender(t, verify.Config{}, m.key())
	s.send("boot", 1, m.records, m.quote(10))
	s.send("boot", 2, nil, old)
	wantKinds(t, s.anomalies, "tpm_clock_regressed")
}

func TestOlderQuoteInANewGenerationIsARepeat(t *testing.T) {
	m := newMachine()
	s := newSender(t, verify.Config{}, m.key())
	old := m.quote(10)
	m.measure(fileEntry("/later"))
	s.send("boot", 1, m.records, m.quote(10))
	s.send("boot", 9, nil, verify.Evidence{})
	s.send("boot", 1, m.records[:1], old)
	wantKinds(t, s.anomalies, "log_gap")
	s.wantStatus(verify.Pending, 2)
}

func TestQuoteOfAPCRThatWasNeverExtended(t *testing.T) {
	m := newMachine()
	m.pcrs[10] = [32]byte{}
	s := newSender(t, verify.Config{}, m.key())
	s.send("boot", 1, m.records, m.quote(10))
	wantKinds(t, s.anomalies, "pcr_mismatch")

	s = newSender(t, verify.Config{}, m.key())
	s.send("boot", 1, recordsOf(noTPMAggregate()), m.quote(10))
	wantKinds(t, s.anomalies, "no_tpm")
	m.reboot()
	s.send("boot", 2, nil, m.quote(10))
	wantKinds(t, s.anomalies, "no_tpm", "pcr_mismatch")
}

func TestAttestedHostThatClaimsToHaveNoTPM(t *testing.T) {
	_, s := attestedCrypt(t, deadlines)
	s.send("claimed", 1, recordsOf(noTPMAggregate()), verify.Evidence{})
	wantSerious(t, s.anomalies, "no_tpm")
}

func TestClaimedBootEndsCertaintyAndFreshness(t *testing.T) {
	m, s := attestedCrypt(t, verify.Config{})
	s.send("claimed", 1, m.records[:1], verify.Evidence{})
	if got := s.host.Status(); got.BootID != "boot" || got.PendingBootID != "claimed" || got.Fresh || got.Doubtful&(1<<10) == 0 {
		t.Errorf("status is %+v", got)
	}
}

func TestGapEndsCertainty(t *testing.T) {
	_, s := attestedCrypt(t, verify.Config{})
	s.send("boot", 9, nil, verify.Evidence{})
	if got := s.host.Status(); got.Doubtful&(1<<10) == 0 {
		t.Errorf("status is %+v", got)
	}
}

func TestDevicesInTwoPCRs(t *testing.T) {
	m, v := newMachine(), volume{"data", 0}
	m.measure(v.load(cryptTarget), v.load(linearTarget(0)).in(11), v.resume(cryptTarget))
	for _, quoted := range [][]uint{{10}, {10, 11}} {
		report := verifyFile(t, verify.FileConfig{Key: m.key(), Evidence: m.quote(quoted...)}, join(m.records))
		if d := named(t, report, "data"); d.Certain != (len(quoted) == 1) {
			t.Errorf("with PCRs %v quoted, the device is %+v", quoted, d)
		}
	}
	for index := range uint32(8) {
		m.measure(v.load(cryptTarget).in(index))
	}
	s := newSender(t, verify.Config{}, nil)
	s.send("boot", 1, m.records, verify.Evidence{})
	wantSerious(t, s.anomalies, "history_evicted")
}

func TestRequiredDeviceCountsOnlyWhenAttested(t *testing.T) {
	config := verify.Config{Policy: must(verify.ParsePolicy([]byte("version: 1\nrules: [{name: r, devices: data, required: true}]")))}
	m, v := newMachine(), volume{"data", 0}
	early := m.quote(10)
	m.measure(v.load(cryptTarget), v.resume(cryptTarget))
	report := verifyFile(t, verify.FileConfig{Config: config, Key: m.key(), Evidence: early}, join(m.records))
	wantKinds(t, report.Anomalies, "required_device_missing")

	// A stream waits for the quote that covers the change.
	s := newSender(t, config, m.key())
	s.send("boot", 1, m.records, verify.Evidence{})
	s.wait(time.Hour)
	s.send("boot", 4, nil, early)
	s.send("boot", 4, nil, m.quote(10))
	wantKinds(t, s.anomalies)
}

func TestAggregateInAnotherPCRIsNoKexec(t *testing.T) {
	m, s := attestedCrypt(t, verify.Config{})
	before := s.devices()
	s.send("boot", 4, recordsOf(fileEntry("boot_aggregate").in(11)), verify.Evidence{})
	s.send("boot", 5, m.measure(fileEntry("/later")), m.quote(10))
	if after := s.devices(); !slices.Equal(after, before) {
		t.Errorf("devices went from %v to %v", before, after)
	}
}

func TestBootAggregateOfOtherPCRs(t *testing.T) {
	m := newMachine()
	report := verifyFile(t, verify.FileConfig{Key: m.key(), Evidence: m.quote(0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10)}, join(m.records))
	wantKinds(t, report.Anomalies, "boot_aggregate_mismatch")
}

func TestUnreadableCryptTableIsSerious(t *testing.T) {
	target := strings.Replace(cryptTarget, "aes-xts-plain64", "cipher_null-ecb-x:,key_size=1", 1)
	wantSerious(t, verifyEntries(t, verify.Config{}, volume{"data", 0}.load(target)).Anomalies, "dm_malformed")
}

func TestHostThatWasAwayGetsTimeToQuote(t *testing.T) {
	m, s := attestedCrypt(t, verify.Config{AttestWithin: time.Hour, SilentAfter: time.Minute})
	s.send("boot", 4, m.measure(fileEntry("/before")), verify.Evidence{})
	s.wait(2 * time.Hour)
	s.send("boot", 5, m.measure(fileEntry("/after")), verify.Evidence{})
	wantKinds(t, s.anomalies, "host_silent")
}

func TestQuoteJustBeforeNewRecordsRestartsTheWait(t *testing.T) {
	m, s := attestedCrypt(t, deadlines)
	s.send("boot", 4, nil, verify.Evidence{})
	s.wait(4 * time.Minute)
	evidence := m.quote(10)
	s.send("boot", 4, m.measure(fileEntry("/new")), evidence)
	s.wait(4 * time.Minute)
	s.wantStatus(verify.Pending, 3)
}

func TestLateQuoteAfterOneThatLackedAValue(t *testing.T) {
	m := newMachine()
	m.pcrs[0][0] = 1
	lacking, late := m.quote(0, 10), m.quote(10)
	m.measure(fileEntry("/later"))
	s := newSender(t, verify.Config{}, m.key())
	s.send("boot", 1, m.records, lacking)
	s.send("boot", 3, nil, late)
	s.wantStatus(verify.Pending, 1)
}

func TestSecondPCRThatStartsAfterTheQuote(t *testing.T) {
	m := newMachine()
	evidence := m.quote(10, 11)
	evidence.PCRValues = m.values(10, 11)
	m.measure(fileEntry("/one"), fileEntry("/two").in(11))
	report := verifyFile(t, verify.FileConfig{Key: m.key(), Evidence: evidence}, m.records...)
	if wantKinds(t, report.Anomalies); report.AttestedRecords != 1 {
		t.Errorf("report is %+v", report)
	}
}

func TestForgottenTableThatMayBeLive(t *testing.T) {
	v := volume{"data", 0}
	entries := []entry{v.load(linearTarget(0)), v.resume(linearTarget(0)), v.load(cryptTarget)}
	for i := range 300 {
		entries = append(entries, v.load(linearTarget(1+i)))
	}
	if d := named(t, verifyEntries(t, verify.Config{DuplicatesLogged: true}, entries...), "data"); d.Certain {
		t.Error("a failed resume may have made the crypt table live")
	}
}

// The PCR covers such a record, as when root extends it, but its digests disagree.
func TestRecordWithAWrongEventDigest(t *testing.T) {
	m, v := newMachine(), volume{"data", 0}
	bad := v.load(cryptTarget)
	bad.data[12] ^= 1
	m.measure(bad.sealed())
	evidence := m.quote(10)
	report := verifyFile(t, verify.FileConfig{Key: m.key(), Evidence: evidence}, join(m.records))
	if wantKinds(t, report.Anomalies, "event_digest_mismatch"); report.AttestedRecords != 0 || len(report.Devices) != 0 {
		t.Errorf("report is %+v", report)
	}
	s := newSender(t, verify.Config{}, m.key())
	s.send("boot", 1, m.records, evidence)
	s.wantStatus(verify.Broken, 0)
}

func TestSecondUnattestedChangeKeepsTheSavedState(t *testing.T) {
	_, s := attestedCrypt(t, verify.Config{})
	before, v, plain := s.devices(), volume{"data", 0}, linearTarget(0)
	s.send("boot", 4, recordsOf(v.load(plain), v.resume(plain), v.remove(plain)), verify.Evidence{})
	if after := s.devices(); !slices.Equal(after, before) {
		t.Errorf("devices went from %v to %v", before, after)
	}
}
