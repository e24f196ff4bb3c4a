package verify_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/imaflow/imaflow/verify"
)

func TestARefusedQuoteDoesNotMakeDevicesUnmeasured(t *testing.T) {
	m, home := newMachine(), volume{"home", 0}
	m.measure(home.load(cryptTarget), home.resume(cryptTarget))
	evidence := m.quote(10)
	evidence.Nonce = []byte("another")
	report := verifyFile(t, verify.FileConfig{Key: m.key(), Evidence: evidence}, join(m.records))
	if got := kindListOf(report.Anomalies); len(got) != 1 || got[0] != "quote_invalid/critical" {
		t.Errorf("got %v", got)
	}
}

func TestEventsInAnUnquotedPCRMeasureNothing(t *testing.T) {
	m, invented := newMachine(), volume{"home", 0}.load(cryptTarget)
	invented.pcr = 11
	m.measure(invented, fileEntry("/a"))
	config := verify.Config{Policy: rulePolicy("devices: root, targets: {type: verity}")}
	report := verifyFile(t, verify.FileConfig{Config: config, Key: m.key(), Evidence: m.quote(10)}, join(m.records))
	if found := ofKind(report.Anomalies, "dm_not_measured"); len(found) != 1 || found[0].Severity != verify.High {
		t.Errorf("got %v", kindListOf(report.Anomalies))
	}
}

// Most tests pass over this warning, since their hosts have no device.
func TestOnlyAHostWithNoDeviceIsUnmeasured(t *testing.T) {
	home := volume{"home", 0}
	for name, c := range map[string]struct {
		opensAt, want int
	}{"at once": {0, 0}, "within the grace": {2, 0}, "late": {6, 1}, "never": {-1, 1}} {
		m := newMachine()
		s := newSender(t, deadlines, m.key())
		s.send("boot", 1, m.records, verify.Evidence{})
		for step := range 10 {
			next := len(m.records) + 1
			var records [][]byte
			if step == c.opensAt {
				records = m.measure(home.load(cryptTarget), home.resume(cryptTarget))
			}
			s.send("boot", next, records, s.withBeacon(m.quote(10)))
			s.wait(30 * time.Second)
		}
		if got := ofKind(s.anomalies, "dm_not_measured"); len(got) != c.want || len(s.anomalies) != c.want {
			t.Errorf("with a device %s: got %v", name, kindListOf(s.anomalies))
		}
	}
}

func TestNewBootIDsDoNotPutOffTheDeadlineForAQuote(t *testing.T) {
	for _, quotedOnce := range []bool{false, true} {
		m := newMachine()
		s := newSender(t, deadlines, m.key())
		if quotedOnce {
			s.send("boot", 1, m.records, s.withBeacon(m.quote(10)))
		}
		for boot := range 20 {
			s.send(fmt.Sprint("boot-", boot), 1, m.records, verify.Evidence{})
			s.wait(deadlines.AttestWithin / 10)
		}
		if len(ofKind(s.anomalies, "unattested")) == 0 || s.host.Verdict().At(s.now).Verdict == verify.Trusted {
			t.Errorf("quoted once %v: got %v", quotedOnce, kindListOf(s.anomalies))
		}
	}
}
