package verify_test

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/imaflow/imaflow/decode/firmware"
	"github.com/imaflow/imaflow/testdata/fixture"
	"github.com/imaflow/imaflow/testdata/fixture/eventlog"
	"github.com/imaflow/imaflow/verify"
)

// releasedPCRs are those that the first release's agent quotes. It sends no firmware log.
var releasedPCRs = bootAndIMA[:11]

// reportFresh is report over a beacon, a minute later.
func (h *bootedHost) reportFresh(firmwareLog []byte) {
	h.now = h.now.Add(time.Minute)
	e := h.evidence(firmwareLog)
	e.Beacon, e.BeaconTime = true, h.now
	h.post(e)
}

func TestACmdlineCountsInAnyBatch(t *testing.T) {
	c := fixture.Boot("uki")
	log, text, wrong := verify.Evidence{FirmwareLog: c.FirmwareLog(t)}, verify.Evidence{Cmdline: c.Read(t, "cmdline")}, verify.Evidence{Cmdline: []byte("quiet")}
	for how, order := range map[string][]verify.Evidence{"after the log": {log, wrong, text, wrong}, "before it": {wrong, text, log, wrong}} {
		for _, quotedFirst := range []bool{true, false} {
			h := newBootedHost(t, bootPolicy(lockedDown), c)
			if quotedFirst {
				h.report(nil)
			}
			for _, e := range order {
				h.post(e)
			}
			h.report(nil)
			if h.want(how, verify.Trusted); h.boots[len(h.boots)-1].Cmdline != c.Text(t, "cmdline") {
				t.Errorf("%s: rows %v", how, h.boots)
			}
		}
	}
	h := newBootedHost(t, nil, c)
	h.measure(volume{"root", 0}.load(verityTable("00")), volume{"root", 0}.resume(verityTable("00")))
	h.report(nil)
	h.post(log)
	h.post(text)
	h.want("another root hash", verify.Untrusted, "root_hash_mismatch")
}

func TestAnOldAgent(t *testing.T) {
	for _, selects := range [][]uint{releasedPCRs, {10}} {
		h := newBootedHost(t, nil, goodBoot)
		h.selects = selects
		h.reportFresh(nil)
		if h.want("no rule", verify.Trusted); h.asked != 0 || slices.Contains(h.host.Verdict().Checked, "boot") {
			t.Errorf("asked %d times, with %+v", h.asked, h.host.Verdict())
		}
		h.setPolicy(bootPolicy(lockedDown))
		h.reportFresh(nil)
		h.want("a rule", verify.Unknown, "firmware_log_missing")
		h.setPolicy(nil)
		h.want("no rule again", verify.Trusted)
	}
}

// The golden checkpoint holds the first record of late-extends, whose boot_aggregate version 1 did not keep for good.
func TestAStreamThatTheReleaseBegan(t *testing.T) {
	c := fixture.Boot("late-extends")
	records := split(t, c.Log(t))
	carriedOver := func(policy *verify.Policy, e verify.Evidence) *bootedHost {
		h := &bootedHost{sender: newSender(t, verify.Config{Policy: policy, TrustPlainNonces: true}, keyOf(t, c))}
		h.host = must(verify.RestoreHost("host", must(os.ReadFile(filepath.Join(fixture.Root(), "testdata", "golden", "checkpoint-v1-late-extends")))))
		h.engine.Adopt(h.host, nil, h.now, h)
		h.send("boot", 2, records[1:], e)
		return h
	}
	carriedOver(nil, finalEvidence(t, c)).want("an old agent", verify.Trusted, "boot_aggregate_mismatch")
	carriedOver(nil, bootEvidence(t, c)).want("a new agent", verify.Trusted, "boot_aggregate_mismatch")

	rule := bootPolicy(`cmdline: {not: "*mitigations=off*"}`)
	h := carriedOver(rule, finalEvidence(t, c))
	h.want("a rule, before the log is asked for", verify.Unknown, "boot_aggregate_mismatch")
	for range 2 {
		h.now = h.now.Add(time.Minute)
		h.setPolicy(rule)
	}
	h.setPolicy(rule)
	h.want("no answer", verify.Unknown, "boot_aggregate_mismatch", "firmware_log_missing")

	h = carriedOver(rule, bootEvidence(t, c))
	if h.want("a rule and a new agent", verify.Unknown, "boot_aggregate_mismatch"); h.resends == 0 {
		t.Error("the IMA log was not asked for")
	}
	h.send("boot", 1, records, bootEvidence(t, c))
	if v := h.host.Verdict(); v.Verdict != verify.Trusted || !slices.Contains(v.Checked, "boot") {
		t.Errorf("after the resend: %+v", v)
	}
}

func TestAStrangersLogDoesNotOutlastAHostThatHasNone(t *testing.T) {
	h := newBootedHost(t, nil, goodBoot)
	h.selects = releasedPCRs
	h.reportFresh(nil)
	for i := range 12 {
		h.post(verify.Evidence{FirmwareLog: eventlog.Log{eventlog.Hashed(4, firmware.Application, fmt.Sprint(i), "")}.Bytes()})
	}
	h.reportFresh(nil)
	h.want("while it may answer", verify.Untrusted, "firmware_log_mismatch")
	for range 3 {
		h.reportFresh(nil)
	}
	h.want("after that", verify.Trusted)
	h.setPolicy(bootPolicy(lockedDown))
	h.want("a rule", verify.Unknown, "firmware_log_missing")
}

func TestTheHostsLogAnswersAnyOfAStrangers(t *testing.T) {
	good := eventlog.Read(t, goodBoot.FirmwareLog(t))
	spoilt := append(slices.Clone(good), eventlog.Hashed(13, firmware.IPL, "more", ""))
	spoilt.Find(t, 8, "kernel_cmdline").Data = "spoilt"
	for kind, log := range map[string]eventlog.Log{
		"boot_rule_violated":    spoilt,
		"firmware_log_mismatch": append(slices.Clone(good), eventlog.Hashed(12, firmware.IPL, "more", "")),
	} {
		h := newBootedHost(t, bootPolicy(lockedDown), goodBoot)
		// Userspace has a use of its own for this one.
		h.machine.pcrs[12][0]++
		h.report(nil)
		h.post(verify.Evidence{FirmwareLog: log.Bytes()})
		h.want("the stranger's", verify.Untrusted, kind)
		h.report(h.log)
		h.want("its own, after "+kind, verify.Trusted)
	}
}

func TestAStrangerCannotReorderTheLogInHand(t *testing.T) {
	h := newBootedHost(t, nil, goodBoot)
	h.report(h.log)
	log := eventlog.Read(t, h.log)
	slices.SortStableFunc(log, func(a, b eventlog.Event) int { return int(a.PCR) - int(b.PCR) })
	h.post(verify.Evidence{FirmwareLog: log.Bytes()})
	if last := h.boots[len(h.boots)-1]; last.Kernel != goodBoot.BootFile(t, "sha256", "/vmlinuz") {
		t.Errorf("the kernel is now %s", last.Kernel)
	}
}

func TestRootCannotClearAMismatchWithoutAReboot(t *testing.T) {
	h := newBootedHost(t, nil, goodBoot)
	for range 2 {
		h.reboot(goodBoot)
		h.reportFresh(changedBoot.FirmwareLog(t))
	}
	h.post(verify.Evidence{FirmwareLog: changedBoot.FirmwareLog(t)})
	h.post(verify.Evidence{FirmwareLog: fixture.Boot("uki").FirmwareLog(t)})
	for range 5 {
		h.reportFresh(nil)
	}
	h.want("by waiting", verify.Untrusted, "firmware_log_mismatch")
	h.bootID, h.sent = "invented", 0
	h.reportFresh(nil)
	h.want("by another boot id", verify.Untrusted, "firmware_log_mismatch")
	h.reboot(goodBoot)
	h.reportFresh(nil)
	h.want("a reboot", verify.Trusted)
}

func TestAMovedPCR9WithoutSecureBootNamesItsCause(t *testing.T) {
	h := newBootedHost(t, nil, fixture.Boot("secureboot-off"))
	h.machine.pcrs[9][0]++
	h.report(h.log)
	if got := ofKind(h.anomalies, "firmware_log_mismatch"); len(got) != 1 || !strings.Contains(got[0].Message, "systemd") || !strings.Contains(got[0].Message, "Secure Boot") {
		t.Errorf("got %v", h.anomalies)
	}
}
