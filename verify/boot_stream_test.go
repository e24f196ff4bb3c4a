package verify_test

import (
	"crypto"
	"crypto/sha256"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/imaflow/imaflow/testdata/fixture"
	"github.com/imaflow/imaflow/testdata/fixture/eventlog"
	"github.com/imaflow/imaflow/verify"
)

var bootAndIMA = []uint{0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14}

// A bootedHost is a machine that has booted as a capture did, with its line to an engine.
type bootedHost struct {
	*sender
	machine *machine
	bootID  string
	log     []byte
	cmdline []byte
	selects []uint
	sent    int

	boots []verify.Boot
	// tables describes the targets of the last device row.
	tables   []string
	failures int
	asked    int
}

func newBootedHost(t *testing.T, policy *verify.Policy, c fixture.Capture) *bootedHost {
	m := newMachine()
	h := &bootedHost{sender: newSender(t, verify.Config{Policy: policy, TrustPlainNonces: true}, m.key()), machine: m, selects: bootAndIMA}
	h.reboot(c)
	return h
}

func (h *bootedHost) reboot(c fixture.Capture) {
	h.rebootWith(c.FirmwareLog(h.t), c.Read(h.t, "cmdline"))
}

func (h *bootedHost) rebootWith(firmwareLog, cmdline []byte) {
	m, events := h.machine, eventlog.Read(h.t, firmwareLog)
	m.records, m.resets = nil, m.resets+1
	aggregate := sha256.New()
	for index := range uint32(len(m.pcrs)) {
		if m.pcrs[index] = [32]byte(events.Value(index)); index < 10 {
			aggregate.Write(m.pcrs[index][:])
		}
	}
	m.measure(entry{pcr: 10, template: "ima-ng", data: slices.Concat(digestField([32]byte(aggregate.Sum(nil))), field([]byte("boot_aggregate\x00")))}.sealed())
	h.bootID, h.log, h.cmdline, h.sent = fmt.Sprint("boot-", m.resets), firmwareLog, cmdline, 0
}

func (h *bootedHost) measure(entries ...entry) { h.machine.measure(entries...) }

func (h *bootedHost) evidence(firmwareLog []byte) verify.Evidence {
	e := h.machine.quote(h.selects...)
	for _, index := range h.selects {
		e.PCRValues = append(e.PCRValues, verify.PCRValue{Bank: crypto.SHA256, Index: uint32(index), Value: slices.Clone(h.machine.pcrs[index][:])})
	}
	if firmwareLog != nil {
		e.FirmwareLog, e.Cmdline = firmwareLog, h.cmdline
	}
	return e
}

// report sends the new records with a quote, and the firmware log if one is given.
func (h *bootedHost) report(firmwareLog []byte) { h.post(h.evidence(firmwareLog)) }

func (h *bootedHost) post(e verify.Evidence) {
	h.now = h.now.Add(time.Second)
	batches := []verify.Batch{{
		Host: h.host, Key: h.key, Time: h.now, BootID: h.bootID, FirstRecord: uint64(h.sent + 1), Records: join(h.machine.records[h.sent:]), Evidence: e,
	}}
	h.engine.Round(batches, h)
	h.sent = len(h.machine.records)
	h.restore()
}

func (h *bootedHost) setPolicy(p *verify.Policy) {
	h.engine.SetPolicy(p)
	h.engine.Review(h.host, h.now, h)
	h.restore()
}

func (h *bootedHost) Boot(b *verify.Boot)             { h.boots = append(h.boots, *b) }
func (h *bootedHost) FileFailure(*verify.FileFailure) { h.failures++ }
func (h *bootedHost) WantFirmwareLog(_, _ string)     { h.asked++ }

// want checks the verdict, and the kinds of the findings that are not resolved.
func (h *bootedHost) want(when string, trust verify.Trust, kinds ...string) {
	h.t.Helper()
	v := h.host.Verdict()
	var got []string
	for _, f := range v.Findings {
		if f.Kind != "dm_not_measured" {
			got = append(got, f.Kind)
		}
	}
	if slices.Sort(got); v.Verdict != trust || !slices.Equal(got, kinds) {
		h.t.Fatalf("%s: want %s with %v, got %+v", when, trust, kinds, v)
	}
}

const lockedDown = `secure_boot: true, cmdline: {not: "*mitigations=off*"}`

var goodBoot, changedBoot = fixture.Boot("secureboot-grub"), fixture.Boot("cmdline-changed")

func TestABootBreachLastsUntilARebootOrAnotherRule(t *testing.T) {
	h := newBootedHost(t, bootPolicy(lockedDown), changedBoot)
	h.report(h.log)
	h.report(h.log)
	h.want("a changed command line", verify.Untrusted, "boot_rule_violated")
	if len(h.anomalies) != 1 || len(h.boots) != 1 || !h.boots[0].Attested || !strings.Contains(h.anomalies[0].Details["found"], "mitigations=off") {
		t.Errorf("anomalies %v, rows %v", h.anomalies, h.boots)
	}
	h.setPolicy(bootPolicy(lockedDown + ", description: the same"))
	h.want("an edit that allows no more", verify.Untrusted, "boot_rule_violated")
	h.setPolicy(bootPolicy("secure_boot: true"))
	h.want("a rule that allows it", verify.Trusted)
	h.setPolicy(bootPolicy(lockedDown))
	h.want("the old rule", verify.Untrusted, "boot_rule_violated")
	if len(h.anomalyIDs()) != 2 {
		t.Errorf("two openings gave %v", h.anomalyIDs())
	}
	h.reboot(goodBoot)
	h.report(h.log)
	h.want("a reboot", verify.Trusted)
}

func TestAMissingFirmwareLogIsAskedFor(t *testing.T) {
	h := newBootedHost(t, nil, fixture.Boot("uki"))
	h.report(nil)
	if h.want("no rule", verify.Trusted); h.asked != 0 {
		t.Error("asked with no rule")
	}
	h.setPolicy(bootPolicy(lockedDown))
	for range 20 {
		h.now = h.now.Add(time.Minute)
		h.report(nil)
	}
	if h.want("no log", verify.Unknown, "firmware_log_missing"); h.asked != 5 || len(withoutNoDevices(h.anomalies)) != 1 {
		t.Errorf("asked %d times in 20 minutes, with %v", h.asked, h.anomalies)
	}
	h.post(verify.Evidence{FirmwareLog: []byte("not a log")})
	h.want("an unreadable log", verify.Unknown, "firmware_log_missing")
	h.post(verify.Evidence{FirmwareLog: h.log, Cmdline: []byte("lockdown=integrity")})
	h.want("a false command line", verify.Unknown, "firmware_log_missing")
	h.post(verify.Evidence{FirmwareLog: h.log, Cmdline: h.cmdline})
	h.want("both", verify.Trusted)
	h.post(verify.Evidence{FirmwareLog: h.log})
	h.want("a copy that shows less", verify.Trusted)
}

func TestALogWaitsForItsQuote(t *testing.T) {
	h := newBootedHost(t, bootPolicy(lockedDown), changedBoot)
	h.post(verify.Evidence{FirmwareLog: h.log})
	h.want("before the quote", verify.Untrusted, "boot_rule_violated")
	h.report(nil)
	h.report(nil)
	h.want("after it", verify.Untrusted, "boot_rule_violated")
	if len(h.boots) != 2 || h.boots[0].Attested || !h.boots[1].Attested || len(h.anomalies) != 1 || h.resends != 0 {
		t.Errorf("rows %v, anomalies %v, %d resends", h.boots, h.anomalies, h.resends)
	}
}

func TestAStrangersFirmwareLogIsAnsweredByTheHosts(t *testing.T) {
	h := newBootedHost(t, bootPolicy(lockedDown), goodBoot)
	h.report(h.log)
	h.post(verify.Evidence{FirmwareLog: changedBoot.FirmwareLog(t)})
	h.report(nil)
	if h.want("another boot's log", verify.Untrusted, "firmware_log_mismatch"); h.asked != 1 || len(h.boots) != 1 {
		t.Errorf("asked %d times, with rows %v", h.asked, h.boots)
	}
	h.report(h.log)
	h.want("its own", verify.Trusted)
}

func TestAnUnquotedPCRSatisfiesNoRule(t *testing.T) {
	h := newBootedHost(t, bootPolicy(lockedDown), goodBoot)
	h.selects = []uint{10}
	h.report(h.log)
	if h.want("PCR 10 alone", verify.Untrusted, "boot_rule_violated"); h.boots[0].Attested {
		t.Error("the boot is attested")
	}
	h.selects = bootAndIMA
	h.report(nil)
	h.want("every PCR", verify.Trusted)
	h.selects = []uint{10}
	h.machine.pcrs[11][0]++
	h.report(nil)
	h.want("fewer again", verify.Trusted)
}

// A foreign kernel can extend PCR 10 with a good host's IMA log, and send that host's firmware log.
func TestAForeignKernelReplayingBothLogsIsRefused(t *testing.T) {
	foreign := sha256.Sum256([]byte("foreign kernel"))
	for name, index := range map[string]int{"secureboot-grub": 4, "secureboot-off": 9, "late-extends": 4} {
		h := newBootedHost(t, nil, fixture.Boot(name))
		h.machine.pcrs[index] = foreign
		report := verifyFile(t, verify.FileConfig{Key: h.key, Evidence: h.evidence(h.log)}, join(h.machine.records))
		if wantSerious(t, report.Anomalies, "firmware_log_mismatch"); report.Boot.Attested || report.RequireAttested() == nil {
			t.Errorf("%s is attested", name)
		}
		h.report(h.log)
		h.want(name, verify.Untrusted, "boot_aggregate_mismatch", "firmware_log_mismatch")
		h.selects, h.machine.resets = []uint{10}, h.machine.resets+1
		h.report(h.log)
		h.want(name+", hiding that PCR", verify.Untrusted, "boot_aggregate_mismatch", "firmware_log_mismatch")
	}
}

// It can also carry on the stream of the boot before it, under that boot's id.
func TestABootIsProvenAnewAfterAReset(t *testing.T) {
	for kind, selects := range map[string][]uint{"firmware_log_mismatch": bootAndIMA, "boot_rule_violated": {10}} {
		h := newBootedHost(t, bootPolicy(lockedDown), goodBoot)
		h.report(h.log)
		h.machine.resets++
		h.machine.pcrs[4][0]++
		h.selects = selects
		h.report(nil)
		if h.want(kind, verify.Untrusted, kind); h.boots[len(h.boots)-1].Attested {
			t.Errorf("%s: the boot is still attested", kind)
		}
		h.selects = bootAndIMA
		h.reboot(goodBoot)
		h.report(h.log)
		h.want("a good boot", verify.Trusted)
	}
}

func TestAResentLogKeepsItsBoot(t *testing.T) {
	h := newBootedHost(t, bootPolicy(lockedDown), goodBoot)
	h.report(h.log)
	h.measure(fileEntry("/lost"), fileEntry("/next"))
	h.sent++
	h.report(nil)
	h.sent = 0
	h.report(nil)
	if h.want("after the resend", verify.Trusted); h.asked != 0 || !h.boots[1].Attested {
		t.Errorf("asked %d times, with rows %v", h.asked, h.boots)
	}
}

func (h *bootedHost) Device(d *verify.DeviceState) {
	h.tables = nil
	for _, target := range d.Targets {
		digest, _ := target.Attr("root_digest")
		source, _ := target.Attr("source")
		h.tables = append(h.tables, fmt.Sprintf("%s %s from %s", target.Name, digest, source))
	}
}

func TestAnEarlyDeviceHasItsTableFromTheCommandLine(t *testing.T) {
	digest := strings.Repeat("ab", 32)
	policy := must(verify.ParsePolicy([]byte("version: 1\nrules: [{name: image, devices: root, required: true, targets: {type: verity, root_digest: " + digest + "}}]")))
	resumed := bufferEntry("dm_device_resume", dmVersion+"name=root,uuid=;device_resume=no_data;"+dmCapacity)
	for how, test := range map[string]struct {
		sectors      int
		digest, more string
		selects      []uint
		known        bool
		kinds        []string
	}{
		"as wanted":      {2048, digest, " roothash=" + digest, bootAndIMA, true, nil},
		"another image":  {2048, "cd", "", bootAndIMA, true, []string{"rule_violated"}},
		"another hash":   {2048, digest, " roothash=cd", bootAndIMA, true, []string{"root_hash_mismatch"}},
		"another size":   {4096, digest, "", bootAndIMA, false, nil},
		"not in a quote": {2048, digest, "", []uint{10}, false, nil},
	} {
		text := fmt.Sprintf(`/vmlinuz dm-mod.create="root,,,ro,0 %d verity 1 8:2 8:3 4096 4096 256 1 sha256 %s 00"%s`, test.sectors, test.digest, test.more)
		log := eventlog.Log{eventlog.GRUB("grub_cmd: ", "linux "+text), eventlog.GRUB("kernel_cmdline: ", text)}.Bytes()
		for _, late := range []bool{false, true} {
			h := newBootedHost(t, policy, goodBoot)
			h.rebootWith(log, nil)
			h.selects = test.selects
			if h.measure(resumed); late {
				h.report(nil)
			}
			h.report(log)
			report := verifyFile(t, verify.FileConfig{Config: verify.Config{Policy: policy}, Key: h.key, Evidence: h.evidence(log)}, join(h.machine.records))
			table := report.Devices[0].Active
			if !test.known {
				if h.tables != nil || table.Complete || h.host.Verdict().Verdict == verify.Trusted || len(ofKind(report.Anomalies, "rule_violated")) == 0 {
					t.Errorf("%s: %v, %+v, %v", how, h.tables, table, report.Anomalies)
				}
				continue
			}
			h.want(how, map[bool]verify.Trust{true: verify.Trusted, false: verify.Untrusted}[test.kinds == nil], test.kinds...)
			if want := "verity " + test.digest + " from cmdline"; !slices.Equal(h.tables, []string{want}) {
				t.Errorf("%s: the row has %q", how, h.tables)
			}
			if !table.Unlogged || table.Targets[0].Attrs["source"] != "cmdline" || kindsOf(report.Anomalies) != strings.Join(test.kinds, " ") {
				t.Errorf("%s in one log: %+v, %v", how, table, report.Anomalies)
			}
		}
	}
}
