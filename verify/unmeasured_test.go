package verify_test

import (
	"testing"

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
