package verify_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/imaflow/imaflow/verify"
)

// A deviceHost is a machine that sends each change with a fresh quote.
type deviceHost struct {
	*sender
	machine *machine
	boot    int
	sent    int
	labels  map[string]string
}

func newDeviceHost(t *testing.T, policy *verify.Policy) *deviceHost {
	m := newMachine()
	return &deviceHost{sender: newSender(t, verify.Config{Policy: policy}, m.key()), machine: m}
}

func (h *deviceHost) report(quoted bool, entries ...entry) {
	h.t.Helper()
	h.now = h.now.Add(time.Second)
	h.machine.measure(entries...)
	var evidence verify.Evidence
	if quoted {
		evidence = h.withBeacon(h.machine.quote(10))
	}
	h.host.SetStanding(verify.Standing{Labels: h.labels})
	h.send(fmt.Sprint("boot-", h.boot), h.sent+1, h.machine.records[h.sent:], evidence)
	h.sent = len(h.machine.records)
}

func (h *deviceHost) attest(entries ...entry) { h.report(true, entries...) }

func (h *deviceHost) use(policy *verify.Policy) {
	h.engine.SetPolicy(policy)
	h.host.SetStanding(verify.Standing{Labels: h.labels})
	h.engine.Review(h.host, h.now, h.store)
	h.restore()
}

// want takes findings as KIND/SEVERITY, with " gone" after one that is not current.
func (h *deviceHost) want(trust verify.Trust, findings ...string) {
	h.t.Helper()
	h.wantTrust(trust)
	var got []string
	for _, f := range h.host.Verdict().Findings {
		text := f.Kind + "/" + string(f.Severity)
		if !f.Current {
			text += " gone"
		}
		got = append(got, text)
	}
	if !slices.Equal(got, findings) {
		h.t.Errorf("findings are %q, want %q", got, findings)
	}
}

func (v volume) open(target string) []entry { return []entry{v.load(target), v.resume(target)} }

var homeVolume = volume{"home", 0}

func TestASeriousBreachOutlastsItsCause(t *testing.T) {
	plain := linearTarget(0)
	for keys, c := range map[string]struct {
		breach, mend []entry
		kind         string
	}{
		"targets: {type: crypt}": {homeVolume.open(plain), homeVolume.open(cryptTarget), "rule_violated/high"},
		"rests_on: crypt":        {homeVolume.open(plain), nil, "rule_violated/high"},
		"forbid: reload":         {slices.Concat(homeVolume.open(plain), homeVolume.open(linearTarget(1))), []entry{homeVolume.remove(linearTarget(1))}, "rule_violated/high"},
		"forbid: remove":         {append(homeVolume.open(plain), homeVolume.remove(plain)), homeVolume.open(linearTarget(1)), "rule_violated/high"},
		"forbid: clear":          {slices.Concat(homeVolume.open(cryptTarget), homeVolume.open(plain)), []entry{homeVolume.resume(cryptTarget)}, "protection_removed/critical"},
	} {
		t.Run(keys, func(t *testing.T) {
			h := newDeviceHost(t, rulePolicy("devices: home, "+keys))
			h.attest(c.breach...)
			h.attest()
			h.want(verify.Untrusted, c.kind)
			if c.mend != nil {
				h.report(false, c.mend...)
				h.want(verify.Untrusted, c.kind)
				h.attest()
				h.want(verify.Untrusted, c.kind+" gone")
			}
			h.use(must(verify.ParsePolicy([]byte("version: 1\nbuiltin: {protection_removed: off}"))))
			h.want(verify.Trusted)
		})
	}
}

func TestALesserBreachEndsWithItsCause(t *testing.T) {
	h := newDeviceHost(t, rulePolicy("devices: home, severity: warning, targets: {type: crypt}"))
	h.attest(homeVolume.open(linearTarget(0))...)
	h.report(false, homeVolume.open(cryptTarget)...)
	h.want(verify.Trusted, "rule_violated/warning")
	h.attest()
	h.want(verify.Trusted)
}

func TestKeptEvidenceIsJudgedUnderEachPolicy(t *testing.T) {
	const rule = "devices: home, targets: {type: crypt}"
	h := newDeviceHost(t, rulePolicy(rule))
	h.attest(append(homeVolume.open(linearTarget(0)), homeVolume.remove(linearTarget(0)))...)
	h.attest()
	h.want(verify.Untrusted, "rule_violated/high gone")
	h.use(must(verify.ParsePolicy([]byte("version: 1\nrules: [{name: renamed, " + rule + "}]"))))
	h.attest()
	h.want(verify.Untrusted, "rule_violated/high gone")
	h.use(rulePolicy(rule + ", severity: critical"))
	h.attest()
	h.want(verify.Untrusted, "rule_violated/critical gone")
	h.use(rulePolicy("devices: home, targets: {type: [crypt, linear]}"))
	h.want(verify.Trusted)
}

func TestEvidenceThatIsNotKeptStaysOpen(t *testing.T) {
	k := newKernel()
	k.reload(k.create("home", ""), &modelTable{slices.Repeat([]string{linearTarget(0)}, 200), 8})
	h := newDeviceHost(t, nil)
	h.attest(k.log...)
	h.use(rulePolicy("devices: home, targets: {type: crypt}"))
	h.use(nil)
	h.want(verify.Untrusted, "rule_violated/high gone")
}

func TestNewLabelsBringTheirRules(t *testing.T) {
	policy := rulePolicy("labels: {env: prod}, devices: home, targets: {type: crypt}")
	h := newDeviceHost(t, policy)
	h.attest(homeVolume.open(linearTarget(0))...)
	h.want(verify.Trusted)
	h.labels = map[string]string{"env": "prod"}
	h.use(policy)
	h.want(verify.Untrusted, "rule_violated/high")
	h.labels = nil
	h.attest()
	h.want(verify.Trusted)
}

func TestAPolicyThatComesBackJudgesWhatItMissed(t *testing.T) {
	strict := rulePolicy("devices: home, targets: {type: crypt}")
	h := newDeviceHost(t, strict)
	h.attest(volume{"other", 1}.open(cryptTarget)...)
	h.engine.SetPolicy(nil)
	h.report(false, homeVolume.open(linearTarget(0))...)
	h.engine.SetPolicy(strict)
	h.attest()
	h.want(verify.Untrusted, "rule_violated/high")
}

func TestAGraceHoldsTheVerdictAndAQuoteEndsTheFinding(t *testing.T) {
	other := volume{"other", 1}
	h := newDeviceHost(t, rulePolicy("devices: home, required: true, grace: 30s"))
	h.attest(other.open(cryptTarget)...)
	h.want(verify.Unknown)
	h.wait(time.Minute)
	h.attest()
	h.want(verify.Untrusted, "required_device_missing/high")
	h.report(false, homeVolume.open(cryptTarget)...)
	h.want(verify.Untrusted, "required_device_missing/high")
	h.attest()
	h.want(verify.Trusted)
	h.report(false, other.remove(cryptTarget))
	h.want(verify.Trusted)

	// A reboot has a new grace, and so has a kexec of a host that met the rules, but not the next one.
	h.machine.reboot()
	h.boot, h.sent = 1, 0
	h.attest(other.open(cryptTarget)...)
	h.want(verify.Unknown)
	h.attest(homeVolume.open(cryptTarget)...)
	h.wait(time.Minute)
	h.attest(fileEntry("boot_aggregate"))
	h.want(verify.Unknown)
	h.wait(time.Minute)
	h.attest(fileEntry("boot_aggregate"))
	h.want(verify.Untrusted, "required_device_missing/high")
	if got := ofKind(h.anomalies, "required_device_missing"); len(got) != 2 || got[0].ID == got[1].ID {
		t.Errorf("anomalies are %+v", got)
	}
}

func TestAnUnquotedDeviceEndsNoWait(t *testing.T) {
	h := newDeviceHost(t, rulePolicy("devices: home, required: true"))
	h.attest(volume{"other", 1}.open(cryptTarget)...)
	early := h.withBeacon(h.machine.quote(10))
	h.report(false, homeVolume.open(cryptTarget)...)
	h.send("boot-0", h.sent+1, nil, early)
	h.want(verify.Unknown)
}

func TestDeviceMapperNotMeasured(t *testing.T) {
	for severity, policy := range map[string]*verify.Policy{"warning": nil, "high": rulePolicy("devices: home, targets: {type: crypt}")} {
		h, trust := newDeviceHost(t, policy), verify.Trusted
		if policy != nil {
			trust = verify.Unknown
		}
		h.attest()
		h.want(trust)
		h.wait(2 * time.Minute)
		h.attest()
		h.want(trust, "dm_not_measured/"+severity)
		h.attest(homeVolume.open(cryptTarget)...)
		h.want(verify.Trusted)
	}
}

func TestAnUnreadableEventCountsOnceThereAreRules(t *testing.T) {
	h := newDeviceHost(t, nil)
	h.attest(bufferEntry("dm_table_load", strings.Replace(homeVolume.table(linearTarget(0)), "major=253", "major=x", 1)))
	h.want(verify.Trusted, "dm_malformed/warning")
	h.use(rulePolicy("targets: {type: crypt}"))
	h.attest(homeVolume.open(cryptTarget)...)
	h.want(verify.Unknown, "dm_malformed/high")
}
