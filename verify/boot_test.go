package verify_test

import (
	"crypto"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"io"
	"maps"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/imaflow/imaflow/testdata/fixture"
	"github.com/imaflow/imaflow/verify"
)

func bootEvidence(t testing.TB, c fixture.Capture) verify.Evidence {
	t.Helper()
	e := finalEvidence(t, c)
	e.FirmwareLog, e.Cmdline = c.FirmwareLog(t), c.Read(t, "cmdline")
	return e
}

func bootPolicy(rule string) *verify.Policy {
	return must(verify.ParsePolicy([]byte("version: 1\nboot:\n- {name: ours, " + rule + "}\n")))
}

func kindsOf(anomalies []verify.Anomaly) string {
	var kinds []string
	for _, a := range withoutNoDevices(anomalies) {
		kinds = append(kinds, a.Kind)
	}
	return strings.Join(kinds, " ")
}

func learnBoots(t *testing.T, boots ...verify.Evidence) *verify.Policy {
	t.Helper()
	var reports []*verify.Report
	for _, e := range boots {
		reports = append(reports, verifyFile(t, verify.FileConfig{Learn: true, Evidence: verify.Evidence{FirmwareLog: e.FirmwareLog, Cmdline: e.Cmdline}}))
	}
	text, err := verify.LearnPolicyWithBoots(reports[0], reports[1:]...)
	if err != nil {
		t.Fatal(err)
	}
	return must(verify.ParsePolicy(text))
}

func TestEveryBootIsAttestedAndPassesItsOwnPolicy(t *testing.T) {
	for _, name := range fixture.Boots {
		c := fixture.Boot(name)
		config := verify.FileConfig{Key: keyOf(t, c), Evidence: bootEvidence(t, c)}
		config.Policy = learnBoots(t, config.Evidence)
		report := verifyFile(t, config, inParts(t, c.Log(t), 2)...)
		if err := report.RequireAttested(); err != nil || kindsOf(report.Anomalies) != "" {
			t.Errorf("%s: %v, %v", name, err, report.Anomalies)
		}
		if want := strings.TrimPrefix(c.Text(t, "cmdline"), "BOOT_IMAGE="); report.Boot.Cmdline != want {
			t.Errorf("%s: command line %q, want %q", name, report.Boot.Cmdline, want)
		}
		for index, value := range report.Boot.PCRs["sha256"] {
			if held := hex.EncodeToString(config.PCRValues.Find(crypto.SHA256, index)); held != value && !strings.HasPrefix(name, "late") {
				t.Errorf("%s: PCR %d replays to %s, and the TPM held %s", name, index, value, held)
			}
		}

		s := newSender(t, verify.Config{Policy: config.Policy, TrustPlainNonces: true}, config.Key)
		s.send("boot", 1, split(t, c.Log(t)), config.Evidence)
		if v := s.host.Verdict(); v.Verdict != verify.Trusted || !slices.Contains(v.Checked, "boot") || len(s.anomalies) > 0 {
			t.Errorf("%s in the stream: %+v, %v", name, v, s.anomalies)
		}
	}
}

func TestOnlyTheFirmwareLogExplainsLateExtends(t *testing.T) {
	for _, name := range []string{"late-extends", "late-separator"} {
		c := fixture.Boot(name)
		report := verifyFile(t, verify.FileConfig{Key: keyOf(t, c), Evidence: finalEvidence(t, c)}, c.Log(t))
		if got := kindsOf(report.Anomalies); got != "boot_aggregate_mismatch" {
			t.Errorf("%s without its firmware log: %s", name, got)
		}
		s, records := newSender(t, verify.Config{}, keyOf(t, c)), split(t, c.Log(t))
		s.send("boot", 1, records, finalEvidence(t, c))
		before := len(s.host.Verdict().Findings)
		s.send("boot", len(records)+1, nil, verify.Evidence{FirmwareLog: c.FirmwareLog(t)})
		if after := s.host.Verdict().Findings; before != 1 || len(after) != 0 {
			t.Errorf("%s: %d findings, and after the log %v", name, before, after)
		}
	}
}

func TestABreachNamesItsComponent(t *testing.T) {
	good := bootEvidence(t, fixture.Boot("secureboot-grub"))
	for name, want := range map[string]string{"grub-linux": "", "cmdline-changed": "cmdline", "secureboot-off": "secure_boot"} {
		c := fixture.Boot(name)
		config := verify.FileConfig{Key: keyOf(t, c), Evidence: bootEvidence(t, c), Config: verify.Config{Policy: learnBoots(t, good)}}
		breaches := withoutNoDevices(verifyFile(t, config, c.Log(t)).Anomalies)
		if want == "" && len(breaches) > 0 || want != "" && (len(breaches) == 0 || breaches[0].Details["component"] != want || !breaches[0].Attested) {
			t.Errorf("%s: %+v", name, breaches)
		}
		config.Policy = learnBoots(t, good, config.Evidence)
		if breaches := withoutNoDevices(verifyFile(t, config, c.Log(t)).Anomalies); len(breaches) > 0 {
			t.Errorf("%s, learnt side by side: %+v", name, breaches)
		}
	}
}

func TestAFirmwareLogAlone(t *testing.T) {
	c := fixture.Boot("secureboot-grub")
	other := fixture.Boot("cmdline-changed")
	for how, test := range map[string]struct {
		change   func(*verify.FileConfig)
		attested bool
		kinds    string
	}{
		"quoted":           {func(*verify.FileConfig) {}, true, ""},
		"no quote":         {func(f *verify.FileConfig) { f.Quote, f.Signature = nil, nil }, false, ""},
		"no key":           {func(f *verify.FileConfig) { f.Key = nil }, false, "key_unknown"},
		"another nonce":    {func(f *verify.FileConfig) { f.Nonce = []byte("other") }, false, "quote_invalid"},
		"no values":        {func(f *verify.FileConfig) { f.PCRValues = nil }, false, "unattested"},
		"another log":      {func(f *verify.FileConfig) { f.FirmwareLog = other.FirmwareLog(t) }, false, "firmware_log_mismatch"},
		"that, not quoted": {func(f *verify.FileConfig) { f.FirmwareLog, f.Quote, f.Signature = other.FirmwareLog(t), nil, nil }, false, "firmware_log_mismatch"},
		"that, with values": {func(f *verify.FileConfig) {
			f.FirmwareLog, f.PCRValues = other.FirmwareLog(t), finalEvidence(t, other).PCRValues
		}, false, "pcr_mismatch"},
	} {
		config := verify.FileConfig{Key: keyOf(t, c), Evidence: bootEvidence(t, c)}
		test.change(&config)
		report := verifyFile(t, config)
		if got := kindsOf(report.Anomalies); got != test.kinds || report.Boot.Attested != test.attested || (report.RequireAttested() == nil) != test.attested {
			t.Errorf("%s: attested %v with %q", how, report.Boot.Attested, got)
		}
	}
}

func TestTheLogsAreCrossCheckedWithoutAQuote(t *testing.T) {
	c := fixture.Boot("secureboot-grub")
	for name, want := range map[string]string{"secureboot-grub": "", "cmdline-changed": "firmware_log_mismatch"} {
		report := verifyFile(t, verify.FileConfig{Evidence: verify.Evidence{FirmwareLog: fixture.Boot(name).FirmwareLog(t)}}, c.Log(t))
		if got := kindsOf(report.Anomalies); got != want || report.Boot.Attested {
			t.Errorf("%s: attested %v with %q", name, report.Boot.Attested, got)
		}
	}
}

func TestOnlyABootRuleMissesTheFirmwareLog(t *testing.T) {
	c := fixture.Boot("no-firmware-log")
	for policy, want := range map[*verify.Policy]string{nil: "", bootPolicy("secure_boot: true, hosts: db-*"): "", bootPolicy("secure_boot: true"): "firmware_log_missing"} {
		config := verify.FileConfig{Host: "web-1", Key: keyOf(t, c), Evidence: finalEvidence(t, c), Config: verify.Config{Policy: policy}}
		if report := verifyFile(t, config, c.Log(t)); kindsOf(report.Anomalies) != want || report.Boot != nil {
			t.Errorf("%v: %v", policy, report.Anomalies)
		}
	}
}

func TestPublicBoots(t *testing.T) {
	for _, want := range fixture.PublicBoots(t) {
		given := verify.Evidence{FirmwareLog: want.Log}
		report := verifyFile(t, verify.FileConfig{Evidence: given, Config: verify.Config{Policy: learnBoots(t, given)}})
		for bank, registers := range want.PlainReplay {
			maps.Copy(want.PCRs[bank], registers)
		}
		if kindsOf(report.Anomalies) != "" || !reflect.DeepEqual(report.Boot.PCRs, want.PCRs) || report.Boot.SecureBoot != want.SecureBoot {
			t.Errorf("%s: %+v, %v", want.File, report.Boot, report.Anomalies)
		}
	}
	var expected struct {
		States []struct{ File, Log string } `json:"boot_reference_states"`
	}
	if err := json.Unmarshal(fixture.Public(t, "trust/expected.json"), &expected); err != nil {
		t.Fatal(err)
	}
	for _, state := range expected.States {
		policy := must(verify.ParsePolicyFiles([]byte("version: 1\nboot: [{name: k, keylime: state}]"), func(string) (io.ReadCloser, error) {
			return io.NopCloser(strings.NewReader(string(fixture.Public(t, "trust/"+state.File)))), nil
		}))
		for _, other := range expected.States {
			config := verify.FileConfig{Evidence: verify.Evidence{FirmwareLog: fixture.Public(t, "trust/"+other.Log)}, Config: verify.Config{Policy: policy}}
			if breaches := verifyFile(t, config).Anomalies; (len(breaches) == 0) != (state == other) {
				t.Errorf("%s under %s: %v", other.Log, state.File, breaches)
			}
		}
	}
}

func verityTable(digest string) string {
	return "target_name=verity,target_version=1.10.0,hash_failed=V,verity_version=1,data_device_name=7:0,hash_device_name=7:1,verity_algorithm=sha256," +
		"root_digest=" + digest + ",salt=00,ignore_zero_blocks=n,check_at_most_once=n;"
}

func TestRootHash(t *testing.T) {
	c := fixture.Boot("uki")
	_, rest, _ := strings.Cut(c.Text(t, "cmdline"), "roothash=")
	sum := sha256.Sum256([]byte("another image"))
	good, bad := verityTable(rest[:64]), verityTable(hex.EncodeToString(sum[:]))
	root, other := volume{"root", 0}, volume{"other", 1}
	for how, test := range map[string]struct {
		entries []entry
		differs bool
	}{
		"as given":           {[]entry{root.load(good), root.resume(good), other.load(bad), other.resume(bad)}, false},
		"another digest":     {[]entry{root.load(bad), root.resume(bad)}, true},
		"no verity":          {[]entry{root.load(linearTarget(0)), root.resume(linearTarget(0))}, true},
		"made good":          {[]entry{root.load(bad), root.resume(bad), root.load(good), root.resume(good)}, true},
		"removed":            {[]entry{root.load(bad), root.resume(bad), root.remove(bad)}, true},
		"renamed into place": {[]entry{other.load(bad), other.resume(bad), other.rename("root")}, true},
	} {
		want := map[bool]int{true: 1}[test.differs]
		for _, logAfter := range []int{0, 1, len(test.entries)} {
			h := newBootedHost(t, nil, c)
			h.measure(test.entries[:logAfter]...)
			if logAfter > 0 {
				h.report(nil)
			}
			h.report(h.log)
			h.measure(test.entries[logAfter:]...)
			h.report(nil)
			if got := ofKind(h.anomalies, "root_hash_mismatch"); len(got) != want || (h.host.Verdict().Verdict == verify.Untrusted) != test.differs {
				t.Errorf("%s, with the log after %d records: %v, %+v", how, logAfter, h.anomalies, h.host.Verdict())
			}
			evidence := h.evidence(h.log)
			report := verifyFile(t, verify.FileConfig{Key: h.key, Evidence: evidence}, join(h.machine.records))
			if got := ofKind(report.Anomalies, "root_hash_mismatch"); len(got) != want || test.differs && (!got[0].Attested || got[0].Details["wanted"] != rest[:64]) {
				t.Errorf("%s, in one log: %v", how, report.Anomalies)
			}
		}
	}
}
