package verify_test

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/imaflow/imaflow/testdata/fixture"
	"github.com/imaflow/imaflow/verify"
)

// imitatedAggregate is the record of the nth file that is named to pass for a kexec.
func imitatedAggregate(n int) entry {
	e := fileEntry("boot_aggregate")
	e.data[20], e.data[21], e.data[22] = e.data[20]^1, byte(n), byte(n>>8)
	return e.sealed()
}

func rulePolicy(keys string) *verify.Policy {
	return must(verify.ParsePolicy([]byte("version: 1\nrules: [{name: r, " + keys + "}]")))
}

func kindListOf(anomalies []verify.Anomaly) (kinds []string) {
	for _, a := range anomalies {
		kinds = append(kinds, a.Kind+"/"+string(a.Severity))
	}
	return kinds
}

func TestRepeatedRenames(t *testing.T) {
	chain := func(length int) (names []string) {
		for i := range length {
			names = append(names, fmt.Sprint("step-", i))
		}
		return append(names, "root")
	}
	// Each life takes a table from the name tmp to root, and only the first logs how.
	named := func(names ...string) func(*kernel, *modelTable) {
		return func(k *kernel, table *modelTable) {
			d := k.create("tmp", "")
			k.reload(d, table)
			for _, name := range names {
				k.rename(d, name, "")
			}
		}
	}
	lives := 0
	for name, c := range map[string]struct {
		selector string
		life     func(*kernel, *modelTable)
		want     string
	}{
		"one rename":                        {"root", named("root"), "rule_violated/high"},
		"a chain":                           {"root", named(chain(20)...), "rule_violated/high"},
		"a chain longer than is remembered": {"root", named(chain(100)...), "history_evicted/high"},
		"a uuid": {"{uuid: ROOT}", func(k *kernel, table *modelTable) {
			d := k.create("root", "")
			k.reload(d, table)
			k.rename(d, "root", "ROOT")
		}, "rule_violated/high"},
		"a rename that names no device": {"root", func(k *kernel, table *modelTable) {
			lives++
			d := k.create(fmt.Sprint("tmp-", lives), "")
			k.load(d, table, false)
			k.rename(d, "root", "")
			k.resume(d, resumed)
		}, "rule_violated/high"},
	} {
		config := verify.Config{Policy: rulePolicy("targets: {type: crypt}, devices: " + c.selector)}
		for _, second := range []*modelTable{plainTable, {[]string{strings.Replace(cryptTarget, "discards=n", "discards=y", 1)}, 8}} {
			k := newKernel()
			c.life(k, cryptTable)
			k.remove(k.find("root"))
			c.life(k, second)
			s := newSender(t, config, nil)
			for i, e := range slices.Concat([]entry{fileEntry("boot_aggregate")}, k.log) {
				s.send("boot", i+1, recordsOf(e), verify.Evidence{})
			}
			for _, found := range [][]verify.Anomaly{verifyEntries(t, config, k.log...).Anomalies, s.anomalies} {
				if got := kindListOf(found); second == plainTable && !slices.Contains(got, c.want) || second != plainTable && slices.Contains(got, "rule_violated/high") && c.want != "history_evicted/high" {
					t.Errorf("%s, then %.20s: got %v", name, second.targets[0], got)
				}
			}
		}
	}
}

func TestARenameBeforeTheFirstResumeDoesNotAccuseLaterDevices(t *testing.T) {
	k := newKernel()
	d := k.create("tmp", "")
	k.load(d, cryptTable, false)
	k.rename(d, "root", "")
	k.resume(d, resumed)
	k.reload(k.create("data", ""), plainTable)
	wantKinds(t, verifyEntries(t, verify.Config{Policy: rulePolicy("devices: root, targets: {type: crypt}")}, k.log...).Anomalies)
}

func TestARemovedDeviceCannotReturnUnderAnotherName(t *testing.T) {
	life := func(k *kernel, name, uuid string, table *modelTable) {
		d := k.create(name, uuid)
		k.reload(d, table)
		k.remove(d)
	}
	churn := func(k *kernel) {
		for i := range 1100 {
			life(k, fmt.Sprint("churn-", i), fmt.Sprint("uuid-", i), cryptTable)
		}
	}
	// A device with no table puts the renames in the log, and leaves.
	prepare := func(k *kernel, names ...string) {
		d := k.create("empty", "")
		for _, name := range names {
			k.rename(d, name, "")
		}
		k.remove(d)
	}
	plain := func(k *kernel) { life(k, "tmp", "", plainTable) }
	for name, c := range map[string]struct {
		history func(*kernel)
		want    []string
	}{
		"removed first":    {func(k *kernel) { plain(k); prepare(k, "root") }, []string{"rule_violated/high"}},
		"by a second name": {func(k *kernel) { plain(k); prepare(k, "step", "root") }, []string{"rule_violated/high"}},
		"removed last": {func(k *kernel) {
			d := k.create("tmp", "")
			k.reload(d, plainTable)
			prepare(k, "root")
			k.remove(d)
		}, []string{"rule_violated/high"}},
		"forgotten":            {func(k *kernel) { plain(k); churn(k); prepare(k, "root") }, []string{"history_evicted/info", "history_evicted/high"}},
		"with a good table":    {func(k *kernel) { life(k, "tmp", "", cryptTable); prepare(k, "root") }, nil},
		"with its own uuid":    {func(k *kernel) { life(k, "temporary-cryptsetup-1", "CRYPT-TEMP-1", plainTable); prepare(k, "root") }, nil},
		"by a name of no rule": {func(k *kernel) { plain(k); prepare(k, "other") }, nil},
	} {
		k, m := newKernel(), newMachine()
		c.history(k)
		config := verify.Config{Policy: rulePolicy("devices: root, targets: {type: crypt}")}
		s := newSender(t, config, m.key())
		m.measure(k.log...)
		s.send("boot", 1, m.records, s.withBeacon(m.quote(10)))
		s.send("boot", len(m.records)+1, nil, s.withBeacon(m.quote(10)))
		for _, found := range [][]verify.Anomaly{verifyEntries(t, config, k.log...).Anomalies, s.anomalies} {
			if got := kindListOf(found); !slices.Equal(got, c.want) {
				t.Errorf("%s: got %v, want %v", name, got, c.want)
			}
		}
		if got := s.host.Verdict().At(s.now).Verdict; (got == verify.Trusted) != (c.want == nil) {
			t.Errorf("%s: the host is %s", name, got)
		}
	}
}

func TestAWrongGuessAtOneRenameDoesNotHideTheNext(t *testing.T) {
	k := newKernel()
	decoy, d := k.create("decoy", ""), k.create("root", "")
	k.load(d, plainTable, false)
	k.rename(decoy, "other", "")
	k.rename(d, "root", "ROOT")
	wantKinds(t, verifyEntries(t, verify.Config{Policy: rulePolicy("devices: {uuid: ROOT}, targets: {type: crypt}")}, k.log...).Anomalies, "rule_violated")
}

func TestChurnCannotWashOutARename(t *testing.T) {
	for selector, want := range map[string]bool{"root": true, `"*"`: false} {
		k := newKernel()
		for i := range 200 {
			d := k.create(fmt.Sprint("tmp-", i), "")
			k.reload(d, cryptTable)
			k.rename(d, []string{"root", fmt.Sprint("other-", i)}[min(i, 1)], "")
			k.remove(d)
		}
		s := newSender(t, verify.Config{Policy: rulePolicy("targets: {type: crypt}, devices: " + selector)}, nil)
		s.send("boot", 1, recordsOf(k.log...), verify.Evidence{})
		if got := kindListOf(s.anomalies); slices.Contains(got, "history_evicted/high") != want {
			t.Errorf("devices %s: got %v", selector, got)
		}
	}
}

func TestAnImitatedKexecSoftensNothing(t *testing.T) {
	home := volume{"home", 0}
	// A file can hold the values that boot_aggregate hashes. Only a kernel that logs repeats shows it.
	for duplicatesLogged, imitation := range map[bool]entry{false: imitatedAggregate(0), true: fileEntry("boot_aggregate")} {
		report := verifyEntries(t, verify.Config{DuplicatesLogged: duplicatesLogged},
			home.load(cryptTarget), home.resume(cryptTarget), imitation, home.load(linearTarget(0)))
		if got := kindListOf(report.Anomalies); !slices.Equal(got, []string{"state_inconsistent/warning", "protection_removed/critical"}) {
			t.Errorf("duplicates logged %v: got %v", duplicatesLogged, got)
		}
	}
}

func TestDataThatStillRestsOnCrypt(t *testing.T) {
	home, overlay := volume{"home", 0}, volume{"overlay", 1}
	over := strings.Replace(linearTarget(0), "7:0", "253:1", 1)
	null := nullTable.targets[0]
	for name, c := range map[string]struct {
		beneath, policy string
		later           []entry
		want            []string
	}{
		"on crypt":        {beneath: cryptTarget, want: []string{"warning"}},
		"and back":        {beneath: cryptTarget, later: []entry{home.load(cryptTarget), home.resume(cryptTarget)}, want: []string{"warning"}},
		"then on a disk":  {beneath: cryptTarget, later: []entry{home.load(linearTarget(0))}, want: []string{"warning", "critical"}},
		"then beneath it": {beneath: cryptTarget, later: []entry{overlay.load(linearTarget(0))}, want: []string{"warning", "critical"}},
		"on linear":       {beneath: linearTarget(0), want: []string{"critical"}},
		"on no cipher":    {beneath: null, want: []string{"critical"}},
		"on an exemption": {beneath: cryptTarget, policy: "builtin: {protection_removed: {exempt: [{devices: overlay}]}}", want: []string{"critical"}},
	} {
		entries := []entry{home.load(cryptTarget), home.resume(cryptTarget), overlay.load(c.beneath), overlay.resume(c.beneath), home.load(over), home.resume(over)}
		s := newSender(t, verify.Config{Policy: must(verify.ParsePolicy([]byte("version: 1\n" + c.policy)))}, nil)
		for i, e := range append(entries, c.later...) {
			s.send("boot", i+1, recordsOf(e), verify.Evidence{})
		}
		var got []string
		for _, a := range ofKind(s.anomalies, "protection_removed") {
			got = append(got, string(a.Severity))
		}
		if !slices.Equal(got, c.want) {
			t.Errorf("%s: got %v, want %v", name, got, c.want)
		}
	}
}

func TestADeviceThatTheKernelMadeKeepsItsPlaceWhenReloaded(t *testing.T) {
	k := newKernel()
	root := k.create("root", "")
	root.live = cryptTable
	k.resume(root, resumed)
	k.reload(root, plainTable)
	s := newSender(t, verify.Config{Policy: rulePolicy("devices: root, forbid: reload")}, nil)
	for i, e := range k.log {
		s.send("boot", i+1, recordsOf(e), verify.Evidence{})
	}
	wantKinds(t, s.anomalies, "unknown_table", "rule_violated")
	if devices := verifyEntries(t, verify.Config{}, k.log...).Devices; len(s.latest) != 1 || len(devices) != 1 || devices[0].Major != 253 || devices[0].Certain {
		t.Errorf("the stream has %v, and the file %+v", s.latest, devices)
	}
}

var engineCases = fixture.Capture{Dir: filepath.Join(fixture.Root(), "testdata", "cases", "engine")}

func (s *sender) sendCase(boot, quote, log string) {
	s.t.Helper()
	var evidence verify.Evidence
	if quote != "" {
		evidence = verify.Evidence{Quote: engineCases.Read(s.t, quote+".msg"), Signature: engineCases.Read(s.t, quote+".sig"), Nonce: []byte{1}}
	}
	s.deliver(verify.Batch{BootID: boot, FirstRecord: 1, Records: engineCases.Read(s.t, log+".log"), Evidence: evidence})
}

func caseSender(t *testing.T, host string) *sender {
	config := verify.Config{Policy: must(verify.ParsePolicy(engineCases.Read(t, "fleet.yaml"))), SilentAfter: 20 * time.Second, AttestWithin: 20 * time.Second}
	s := newSender(t, config, keyOf(t, engineCases))
	s.host = verify.NewHost(host)
	return s
}

func (s *sender) wantTrust(want verify.Trust) {
	s.t.Helper()
	if got := s.host.Verdict().At(s.now); got.Verdict != want {
		s.t.Errorf("the host is %s, want %s: %s", got.Verdict, want, got.Reason)
	}
}

func TestNothingThatTheSenderChoosesRestartsAGrace(t *testing.T) {
	for host, c := range map[string]struct{ boot, quote, log string }{
		"req-control":   {"b", "series/no-dm-#", "no-dm"},
		"req-new-id":    {"b#", "series/no-dm-#", "no-dm"},
		"req-aggregate": {"b", "series/grace-#", "series/grace-#"},
	} {
		s := caseSender(t, host)
		for i := range 12 {
			nth := strings.NewReplacer("#", fmt.Sprint(i+1)).Replace
			s.sendCase(nth(c.boot), nth(c.quote), nth(c.log))
			// The grace of 10 s ends between the fourth quote and the fifth.
			if got := ofKind(s.anomalies, "required_device_missing"); len(got) != min(i/4, 1) {
				t.Errorf("%s, after %d quotes: got %v", host, i+1, kindListOf(s.anomalies))
			}
			s.wait(3 * time.Second)
		}
		s.wantTrust(verify.Untrusted)
	}
}

func TestAnAttestedHostNeedNotBeTrusted(t *testing.T) {
	s := caseSender(t, "no-dm")
	for i := range 12 {
		s.sendCase("b", fmt.Sprint("series/no-dm-", i+1), "no-dm")
		s.wantStatus(verify.Attested, 2)
		s.wantTrust(verify.Unknown)
		s.wait(3 * time.Second)
	}
	s = caseSender(t, "null-cipher")
	s.sendCase("b", "null-cipher", "null-cipher")
	s.wantStatus(verify.Attested, 3)
	s.wantTrust(verify.Untrusted)
}

func TestALateQuoteGivesTheStateThatItCovers(t *testing.T) {
	s := caseSender(t, "late")
	s.sendCase("b", "", "late")
	s.sendCase("b", "late-early", "late")
	s.wantStatus(verify.Pending, 3)
	want := named(t, verifyFile(t, verify.FileConfig{}, join(split(t, engineCases.Read(t, "late.log"))[:3])), "vol")
	if got := s.devices(); !slices.Equal(got, []string{deviceText("vol", want.Minor, true, true, want.Active.Hash)}) {
		t.Errorf("the attested devices are %q", got)
	}

	k, m := newKernel(), newMachine()
	d := k.create("a", "")
	k.reload(d, cryptTable)
	k.rename(d, "b", "")
	k.reload(d, goodTables[1])
	k.remove(d)
	d = k.create("c", "")
	k.reload(d, plainTable)
	k.remove(d)
	var quotes []verify.Evidence
	for _, e := range k.log {
		m.measure(e)
		quotes = append(quotes, m.quote(10))
	}
	s = newSender(t, verify.Config{}, m.key())
	s.send("boot", 1, m.records, verify.Evidence{})
	for i, quote := range quotes {
		s.send("boot", len(m.records)+1, nil, quote)
		want := attestedDevices(verifyFile(t, verify.FileConfig{Key: m.key(), Evidence: quote}, join(m.records[:i+2])))
		if got := s.devices(); !slices.Equal(got, want) {
			t.Errorf("at record %d the attested devices are %q, want %q", i+2, got, want)
		}
	}
}

func TestATableThatCannotBeJoinedIsNotCalledUnloaded(t *testing.T) {
	const header = dmVersion + "name=long,uuid=,major=253,minor=0,minor_count=1,num_targets=99;"
	report := verifyEntries(t, verify.Config{},
		bufferEntry("dm_table_load", header+"target_index=0,target_begin=0,target_len=8,"+linearTarget(0)),
		bufferEntry("dm_device_resume", header+"active_table_hash="+hashText("another")+";"+dmCapacity))
	if found := ofKind(report.Anomalies, "unknown_table"); len(found) != 1 || !strings.Contains(found[0].Message, "could not be put together") {
		t.Errorf("anomalies are %+v", report.Anomalies)
	}
}
