package verify_test

import (
	"bytes"
	"crypto/sha1"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/imaflow/imaflow/decode"
	"github.com/imaflow/imaflow/testdata/fixture"
	"github.com/imaflow/imaflow/verify"
)

func policyReport(t *testing.T, config verify.FileConfig, log []byte) *verify.Report {
	t.Helper()
	file := verify.NewFile(config)
	if err := file.Add(log); err != nil {
		t.Fatal(err)
	}
	return file.Report()
}

// policyFindings returns "kind device" for each policy anomaly. An empty policy means the built-in rules.
func policyFindings(t *testing.T, policy string, log []byte) (found []string) {
	t.Helper()
	var config verify.FileConfig
	if policy != "" {
		var err error
		if config.Policy, err = verify.ParsePolicy([]byte(policy)); err != nil {
			t.Fatal(err)
		}
	}
	for _, a := range policyReport(t, config, log).Anomalies {
		if a.Class == "tamper" {
			t.Fatalf("the log is not genuine: %s", a.Message)
		}
		if a.Class == "policy" {
			found = append(found, a.Kind+" "+a.Device)
		}
	}
	return found
}

func expectPolicyFindings(t *testing.T, label, policy string, log []byte, want ...string) {
	t.Helper()
	if got := policyFindings(t, policy, log); !slices.Equal(got, want) {
		t.Errorf("%s: got %q, want %q", label, got, want)
	}
}

func learnedPolicy(t *testing.T, log []byte) string {
	t.Helper()
	text, err := verify.LearnPolicy(policyReport(t, verify.FileConfig{Learn: true}, log))
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

// policyLog writes the ASCII log of a host that does what a test says.
type policyLog struct{ bytes.Buffer }

func (l *policyLog) record(name, payload string) {
	digest := sha256.Sum256([]byte(payload))
	var data []byte
	for _, field := range []string{"sha256:\x00" + string(digest[:]), name + "\x00", payload} {
		data = append(append(data, byte(len(field)), byte(len(field)>>8), 0, 0), field...)
	}
	fmt.Fprintf(l, "10 %x ima-buf sha256:%x %s %x\n", sha1.Sum(data), digest, name, payload)
}

func policyHeader(name string) string {
	return "dm_version=4.48.0;name=" + name + ",uuid=,major=253,minor=0,minor_count=1,num_targets=1;"
}

func (l *policyLog) load(name, row string) (hash string) {
	payload := policyHeader(name) + "target_index=0,target_begin=0,target_len=8,target_name=" + row + ";"
	l.record("dm_table_load", payload)
	return fmt.Sprintf("%x", sha256.Sum256([]byte(payload)))
}

func (l *policyLog) resume(name, hash string) {
	l.record("dm_device_resume", policyHeader(name)+"active_table_hash=sha256:"+hash+";current_device_capacity=8;")
}

func (l *policyLog) open(name, row string) { l.resume(name, l.load(name, row)) }

func (l *policyLog) rename(from, to string) {
	l.record("dm_device_rename", policyHeader(from)+"new_name="+to+",new_uuid=;current_device_capacity=8;")
}

// editedCapture is the log of a host that did the same as in the capture with other values:
// edit changes each dm payload, and digests and table hashes follow.
func editedCapture(t *testing.T, capture string, edit func(payload string) string) []byte {
	t.Helper()
	var batch decode.Batch
	if err := batch.Unmarshal(fixture.Named(capture).Log(t)); err != nil {
		t.Fatal(err)
	}
	var log policyLog
	var hashes []string
	for i := range batch.Records {
		var content decode.Content
		if batch.Records[i].Content(&content); !content.DM {
			continue
		}
		payload := strings.NewReplacer(hashes...).Replace(edit(string(content.Buffer)))
		before, after := sha256.Sum256(content.Buffer), sha256.Sum256([]byte(payload))
		hashes = append(hashes, hex.EncodeToString(before[:]), hex.EncodeToString(after[:]))
		log.record(string(content.Name), payload)
	}
	return log.Bytes()
}

func TestBuiltInRulesOnOrdinaryHosts(t *testing.T) {
	for _, capture := range fixture.All(t) {
		if !strings.HasPrefix(capture.Name, "tcb-mixed") && !strings.HasPrefix(capture.Name, "big-tables") {
			continue
		}
		expectPolicyFindings(t, capture.Name, "", capture.Log(t))
	}
}

// The devices expected are those whose tables, as dmsetup printed them, have the fault.
func TestBuiltInRulesAgreeWithDmsetup(t *testing.T) {
	faults := map[string]*regexp.Regexp{
		"weak_cipher":          regexp.MustCompile(` crypt cipher_null`),
		"verity_not_enforcing": regexp.MustCompile(` verity .*(ignore_corruption|check_at_most_once)`),
		"degraded":             regexp.MustCompile(` raid .* - -$| multipath 0 0 0 0 *$`),
	}
	for _, name := range []string{"all-targets-6.1", "all-targets-6.12"} {
		capture := fixture.Named(name)
		var want []string
		for line := range strings.SplitSeq(capture.Text(t, "dmsetup-table.txt"), "\n") {
			for kind, fault := range faults {
				if device, _, _ := strings.Cut(line, ":"); fault.MatchString(line) {
					want = append(want, kind+" "+device)
				}
			}
		}
		got := policyFindings(t, "", capture.Log(t))
		slices.Sort(got)
		if slices.Sort(want); len(want) < len(faults) || !slices.Equal(got, want) {
			t.Errorf("%s: got %q, want %q", name, got, want)
		}
	}
}

func TestPolicyFollowsADevice(t *testing.T) {
	const (
		policy = "version: 1\nrules: [{name: r, devices: root, targets: {root_digest: aa}}]"
		verity = "verity,target_version=1.9.0,hash_failed=V,root_digest="
		crypt  = "crypt,target_version=1.24.0,cipher_string=aes-xts-plain64,key_size=64,key_parts=1,key_extra_size=0,key_mac_size=0"
		linear = "linear,target_version=1.4.0,device_name=7:0,start=0"
	)
	for name, c := range map[string]struct {
		steps func(*policyLog)
		want  []string
	}{
		"good":               {func(l *policyLog) { l.open("root", verity+"aa") }, nil},
		"bad":                {func(l *policyLog) { l.open("root", verity+"bb") }, []string{"rule_violated root"}},
		"renamed in":         {func(l *policyLog) { l.open("tmp", verity+"bb"); l.rename("tmp", "root") }, []string{"rule_violated root"}},
		"renamed in, good":   {func(l *policyLog) { l.open("tmp", verity+"aa"); l.rename("tmp", "root") }, nil},
		"renamed in, unseen": {func(l *policyLog) { l.rename("tmp", "root") }, []string{"rule_violated root"}},
		"renamed out":        {func(l *policyLog) { l.open("root", verity+"aa"); l.rename("root", "tmp") }, []string{"rule_violated root"}},
		"unknown table":      {func(l *policyLog) { l.resume("root", strings.Repeat("ab", 32)) }, []string{"rule_violated root"}},
		"crypt made linear":  {func(l *policyLog) { l.open("data", crypt); l.open("data", linear) }, []string{"protection_removed data"}},
		"table waiting at the rename": {func(l *policyLog) {
			l.open("tmp", verity+"aa")
			hash := l.load("tmp", verity+"bb")
			l.rename("tmp", "root")
			l.resume("tmp", hash)
		}, []string{"rule_violated root"}},
		"earlier table may return unlogged": {func(l *policyLog) {
			l.open("tmp", verity+"bb")
			l.open("tmp", verity+"aa")
			l.rename("tmp", "root")
		}, []string{"rule_violated root"}},
	} {
		var log policyLog
		c.steps(&log)
		expectPolicyFindings(t, name, policy, log.Bytes(), c.want...)
	}
}

func anonymousRename(to string) entry {
	return bufferEntry("dm_device_rename", dmVersion+"(null)new_name="+to+",new_uuid=;current_device_capacity=0;")
}

func TestRenameThatNamesNoDeviceIsJudgedForEach(t *testing.T) {
	const policy = "version: 1\nrules: [{name: r, devices: data, targets: {type: crypt}}]"
	older, newer, data, plain := volume{"older", 0}, volume{"newer", 1}, volume{"data", 0}, linearTarget(0)
	cleared := bufferEntry("dm_table_clear", dmVersion+older.metadata()+"inactive_table_hash="+older.hash(plain)+";"+dmCapacity)
	for name, c := range map[string]struct {
		entries []entry
		want    []string
	}{
		"in, behind a good one":  {[]entry{older.load(plain), newer.load(cryptTarget), anonymousRename("data")}, []string{"rule_violated data"}},
		"in, reloaded unlogged":  {[]entry{older.load(plain), cleared, anonymousRename("data")}, []string{"rule_violated data"}},
		"out, behind another":    {[]entry{data.load(cryptTarget), newer.load(plain), anonymousRename("tmp")}, []string{"rule_violated data"}},
		"both good":              {[]entry{older.load(cryptTarget), newer.load(cryptTarget), anonymousRename("data")}, nil},
		"the bad one is resumed": {[]entry{older.load(plain), older.resume(plain), newer.load(cryptTarget), anonymousRename("data")}, nil},
	} {
		expectPolicyFindings(t, name, policy, join(recordsOf(c.entries...)), c.want...)
	}
}

func TestTooManyGuessesAtRenamesAreReported(t *testing.T) {
	var entries []entry
	for i := range 200 {
		entries = append(entries, volume{fmt.Sprint("v", i), i}.load(cryptTarget))
	}
	for i := range 200 {
		entries = append(entries, anonymousRename(fmt.Sprint("w", i)))
	}
	found := policyReport(t, verify.FileConfig{}, join(recordsOf(entries...))).Anomalies
	if !slices.ContainsFunc(found, func(a verify.Anomaly) bool { return a.Kind == "history_evicted" && a.Severity == verify.High }) {
		t.Errorf("got %v", found)
	}
}

func TestPolicyReportsALongTableOnce(t *testing.T) {
	log := fixture.Named("big-tables-6.12").Log(t)
	var name string
	for _, d := range policyReport(t, verify.FileConfig{}, log).Devices {
		if d.Active != nil && d.Active.NumTargets == 1000 {
			name = d.Name
		}
	}
	for _, rule := range []string{"targets: {type: crypt}", "targets: {begin: 0}", "forbid: load"} {
		expectPolicyFindings(t, rule, fmt.Sprintf("version: 1\nrules: [{name: r, devices: %q, %s}]", name, rule), log, "rule_violated "+name)
	}
	expectPolicyFindings(t, "unlogged last target", "version: 1\nrules: [{name: r, devices: sweep-37, targets: {type: linear}}]", log, "rule_violated sweep-37")
}

// An identical return leaves no record, so a removal before the quote must not end the duty.
func TestRestsOnCoversADeviceThatMayBeBack(t *testing.T) {
	log := fixture.Named("lifecycle-6.12").Log(t)
	expectPolicyFindings(t, "again", "version: 1\nrules: [{name: r, devices: again, rests_on: crypt}]", log, "rule_violated again")
}

func TestStateRulesOnLUKSOverLVM(t *testing.T) {
	log := fixture.Named("tcb-mixed-6.12").Log(t)
	for rule, want := range map[string][]string{
		"devices: secure, required: true, rests_on: crypt": nil,
		"devices: [secure, vg0-scratch], required: true":   {"required_device_missing vg0-scratch"},
		"devices: vg0-data, rests_on: crypt":               {"rule_violated vg0-data"},
		"devices: secure, rests_on: integrity":             {"rule_violated secure"},
		"devices: secure, forbid: reload":                  {"rule_violated secure"},
		"devices: {uuid: CRYPT-*}, forbid: remove":         nil,
	} {
		expectPolicyFindings(t, rule, "version: 1\nrules: [{name: r, "+rule+"}]", log, want...)
	}
}

func TestRecordsAfterAFilesQuoteHideNoFinding(t *testing.T) {
	policy := must(verify.ParsePolicy([]byte("version: 1\nrules: [{name: r, devices: home, required: true, rests_on: crypt}]")))
	home, plain := volume{"home", 0}, linearTarget(0)
	open := func(target string) []entry { return []entry{home.load(target), home.resume(target)} }
	for name, c := range map[string]struct {
		quoted, later []entry
		want          []string
	}{
		"touched":          {open(plain), []entry{home.resume(plain)}, []string{"rule_violated 3"}},
		"invented kexec":   {open(plain), []entry{fileEntry("boot_aggregate")}, []string{"rule_violated 3", "required_device_missing 4"}},
		"opened too late":  {nil, open(cryptTarget), []string{"required_device_missing 1"}},
		"removed later":    {open(cryptTarget), []entry{home.remove(cryptTarget)}, []string{"required_device_missing 4"}},
		"honest refreshed": {open(cryptTarget), open(strings.Replace(cryptTarget, "discards=n", "discards=y", 1)), nil},
	} {
		m := newMachine()
		m.measure(c.quoted...)
		config := verify.FileConfig{Config: verify.Config{Policy: policy}, Key: m.key(), Evidence: m.quote(10)}
		m.measure(c.later...)
		for _, parts := range [][][]byte{m.records, {join(m.records)}} {
			var got []string
			for _, a := range verifyFile(t, config, parts...).Anomalies {
				got = append(got, fmt.Sprint(a.Kind, " ", a.Record))
			}
			if !slices.Equal(got, c.want) {
				t.Errorf("%s, in %d parts: got %q, want %q", name, len(parts), got, c.want)
			}
		}
	}
}

func TestEveryCapturePassesItsLearnedPolicy(t *testing.T) {
	for _, capture := range fixture.All(t) {
		expectPolicyFindings(t, capture.Name, learnedPolicy(t, capture.Log(t)), capture.Log(t))
	}
}

func TestLearnedPolicySurvivesARebootButNotAChange(t *testing.T) {
	expectPolicyFindings(t, "second boot", learnedPolicy(t, fixture.Named("reboot-first-6.12").Log(t)), fixture.Named("reboot-second-6.12").Log(t))
	expectPolicyFindings(t, "another kernel, other uuids", learnedPolicy(t, fixture.Named("tcb-mixed-6.1").Log(t)), fixture.Named("tcb-mixed-6.12").Log(t))

	const capture = "all-targets-6.12"
	policy := learnedPolicy(t, fixture.Named(capture).Log(t))
	renumber := strings.NewReplacer("major=253,minor=", "major=254,minor=1", "=253:", "=254:1", "=7:", "=8:")
	expectPolicyFindings(t, "other device numbers", policy, editedCapture(t, capture, renumber.Replace))

	for old, changed := range map[string]string{"root_digest=": "root_digest=00", "cipher_string=aes-xts": "cipher_string=serpent-xts"} {
		loads := 0
		log := editedCapture(t, capture, func(payload string) string {
			if strings.Contains(payload, old) {
				loads++
			}
			return strings.ReplaceAll(payload, old, changed)
		})
		if got := policyFindings(t, policy, log); loads == 0 || len(got) < loads {
			t.Errorf("%s: %d tables changed, but got %q", old, loads, got)
		}
	}
}

func TestLearnRefusesATamperedLog(t *testing.T) {
	log := bytes.Replace(fixture.Named("all-targets-6.12").Log(t), []byte("aes-xts-plain64"), []byte("aes-xts-plain65"), 1)
	if text, err := verify.LearnPolicy(policyReport(t, verify.FileConfig{Learn: true}, log)); err == nil || text != nil {
		t.Errorf("learned from an edited log: %v", err)
	}
}

func TestKeylimePolicyOnKeylimeVectors(t *testing.T) {
	bare, log := string(fixture.Public(t, "dm-policy-verity.json")), fixture.Public(t, "keylime-dm-verity.log")
	vectors := slices.Collect(bytes.Lines(fixture.Public(t, "keylime-dm-vectors.log")))
	for _, policy := range []string{bare, `{"meta": {"version": 1}, "digests": {}, "ima": {"dm_policy": ` + bare + `}}`} {
		expectPolicyFindings(t, "load and resume", policy, log)
		for _, line := range []int{1, 9, 10, 11} {
			if got := policyFindings(t, policy, slices.Concat(log, vectors[line-1])); !slices.Contains(got, "rule_violated test") {
				t.Errorf("line %d: got %q", line, got)
			}
		}
	}
}

func TestPoliciesInTheManualAreValid(t *testing.T) {
	page, err := os.ReadFile(filepath.Join(fixture.Root(), "docs", "policy.md"))
	if err != nil {
		t.Fatal(err)
	}
	examples := regexp.MustCompile("(?s)```yaml\n(.*?)```").FindAllSubmatch(page, -1)
	for _, example := range examples {
		if _, err := verify.ParsePolicy(example[1]); err != nil {
			t.Errorf("%v in\n%s", err, example[1])
		}
	}
	if len(examples) == 0 {
		t.Error("no examples found")
	}
}
