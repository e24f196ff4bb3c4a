package verify_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/imaflow/imaflow/bench"
	"github.com/imaflow/imaflow/testdata/fixture"
	"github.com/imaflow/imaflow/verify"
)

// policyAlerts keeps the kind and device of each anomaly.
type policyAlerts []string

func (*policyAlerts) Event(*verify.Event)             {}
func (*policyAlerts) Measurement(*verify.Measurement) {}
func (*policyAlerts) Device(*verify.DeviceState)      {}
func (*policyAlerts) Watermark(*verify.Watermark)     {}
func (*policyAlerts) Resend(_, _ string)              {}

func (p *policyAlerts) Anomaly(a *verify.Anomaly) { *p = append(*p, a.Kind+" "+a.Device) }

func TestPolicyOnAStream(t *testing.T) {
	fleet := bench.NewFleet(bench.Config{Seed: 1, Hosts: 1, Mix: bench.Steady})
	key, err := verify.ParseKey(fleet.Hosts[0].PublicKey())
	if err != nil {
		t.Fatal(err)
	}
	engine, host, now := verify.NewEngine(verify.Config{}), verify.NewHost(fleet.Hosts[0].ID), time.Unix(1_800_000_000, 0)
	use := func(text string) {
		t.Helper()
		policy, err := verify.ParsePolicy([]byte(text))
		if err != nil {
			t.Fatal(err)
		}
		engine.SetPolicy(policy)
	}
	aMinuteLater := func(step string, want ...string) {
		t.Helper()
		m := fleet.Hosts[0].Next()
		now = now.Add(time.Minute)
		var alerts policyAlerts
		engine.Round([]verify.Batch{{
			Host: host, BootID: m.BootID, FirstRecord: m.FirstRecord, Records: m.Records, Time: now, Key: key,
			Evidence: verify.Evidence{Quote: m.Quote, Signature: m.Signature, Nonce: m.Nonce},
		}}, &alerts)
		if !slices.Equal(alerts, want) {
			t.Errorf("%s: got %q, want %q", step, alerts, want)
		}
	}

	policy := `version: 1
rules:
- {name: image, hosts: host-*, devices: root, required: true, targets: {root_digest: [00, ` + fleet.RootDigest() + `]}}
- {name: home, devices: home, rests_on: crypt}
- {name: backup, devices: backup, required: true, grace: 90s}
`
	use(policy)
	aMinuteLater("boot")
	aMinuteLater("within the grace")
	aMinuteLater("after the grace", "required_device_missing backup")
	aMinuteLater("still missing")
	use(strings.Replace(policy, ", "+fleet.RootDigest(), "", 1))
	aMinuteLater("the live image is withdrawn", "rule_violated root")
	aMinuteLater("no news")
}

func TestQuotesThatAlwaysLagDoNotPutOffTheRules(t *testing.T) {
	policy := must(verify.ParsePolicy([]byte("version: 1\nrules: [{name: r, devices: home, required: true, grace: 0s, rests_on: crypt}]")))
	for target, want := range map[string][]string{linearTarget(0): {"rule_violated"}, cryptTarget: nil} {
		m, home := newMachine(), volume{"home", 0}
		s := newSender(t, verify.Config{Policy: policy}, m.key())
		m.measure(home.load(target), home.resume(target))
		for i := range 3 {
			quote, quoted := m.quote(10), len(m.records)
			m.measure(volume{"other", 1}.load(linearTarget(i)), home.resume(target))
			s.send("boot", 1, m.records, verify.Evidence{})
			s.send("boot", len(m.records)+1, nil, quote)
			s.wantStatus(verify.Pending, quoted)
		}
		var got []string
		for _, a := range s.anomalies {
			got = append(got, a.Kind)
		}
		if !slices.Equal(got, want) {
			t.Errorf("%s: got %q, want %q", target, got, want)
		}
	}
}

func TestALaggingQuoteIsJudgedAfterItsOwnBatch(t *testing.T) {
	policy := must(verify.ParsePolicy([]byte("version: 1\nrules: [{name: r, devices: home, required: true, grace: 0s}]")))
	home, other, next := volume{"home", 0}, volume{"other", 1}, linearTarget(1)
	for name, c := range map[string]struct {
		later []entry
		want  int
	}{
		"opened again": {[]entry{home.remove(cryptTarget), home.load(next), home.resume(next)}, 0},
		"removed":      {[]entry{other.load(next), home.remove(cryptTarget)}, 1},
	} {
		m := newMachine()
		m.measure(home.load(cryptTarget), home.resume(cryptTarget))
		quote, quoted := m.quote(10), len(m.records)
		m.measure(c.later...)
		for cut := quoted + 1; cut <= len(m.records); cut++ {
			s := newSender(t, verify.Config{Policy: policy}, m.key())
			s.send("boot", 1, m.records[:cut], verify.Evidence{})
			s.send("boot", cut+1, m.records[cut:], quote)
			if got := ofKind(s.anomalies, "required_device_missing"); len(got) != c.want || len(got) > 0 && got[0].Attested {
				t.Errorf("%s, cut after record %d: got %+v", name, cut, got)
			}
		}
	}
}

func TestALargeHostIsJudgedOnceAPeriod(t *testing.T) {
	policy := must(verify.ParsePolicy([]byte("version: 1\nrules: [{name: r, devices: home, required: true, grace: 0s}]")))
	m, home := newMachine(), volume{"home", 0}
	s := newSender(t, verify.Config{Policy: policy}, m.key())
	m.measure(home.load(cryptTarget), home.resume(cryptTarget))
	for minor := 1; minor <= 4000; minor++ {
		m.measure(volume{fmt.Sprint("other-", minor), minor}.load(linearTarget(0)))
	}
	s.send("boot", 1, m.records, m.quote(10))
	next := len(m.records) + 1
	removal := m.measure(home.remove(cryptTarget))
	s.send("boot", next, removal, m.quote(10))
	s.wantStatus(verify.Attested, next)
	wantKinds(t, s.anomalies)

	s.now = s.now.Add(10 * time.Second)
	s.send("boot", next+1, nil, m.quote(10))
	wantKinds(t, s.anomalies, "required_device_missing")
}

func TestEventsWithoutPayloadsPassNoRule(t *testing.T) {
	log := fixture.Named("per-rule-templates-6.12").Log(t)
	wantSerious(t, verifyFile(t, verify.FileConfig{}, log).Anomalies)
	policy := must(verify.ParsePolicy([]byte("version: 1\nrules: [{name: r, targets: {type: verity}}]")))
	wantSerious(t, verifyFile(t, verify.FileConfig{Config: verify.Config{Policy: policy}}, log).Anomalies, "dm_payload_missing")
}
