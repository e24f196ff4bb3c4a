package bootrule

import (
	"bytes"
	"io"
	"slices"
	"strings"
	"testing"

	tcg "github.com/imaflow/imaflow/decode/firmware"
	"github.com/imaflow/imaflow/testdata/fixture"
	"github.com/imaflow/imaflow/testdata/fixture/eventlog"
	"github.com/imaflow/imaflow/verify/internal/boot"
	"github.com/imaflow/imaflow/verify/internal/policy"
)

func sampleOf(t *testing.T, data []byte, cmdline string) Sample {
	t.Helper()
	log, err := boot.Parse(data, cmdline)
	if err != nil {
		t.Fatal(err)
	}
	claim, err := log.Claim()
	if err != nil {
		t.Fatal(err)
	}
	b, _ := claim.Unquoted("")
	return Sample{b, log.Notes(b.Bank)}
}

func capture(t *testing.T, name string) Sample {
	t.Helper()
	return sampleOf(t, fixture.Boot(name).FirmwareLog(t), fixture.Boot(name).Text(t, "cmdline"))
}

// parse reads a boot section. Any file that it names has the content given.
func parse(section string, file []byte) (rules Rules, err error) {
	open := func(string) (io.ReadCloser, error) { return io.NopCloser(bytes.NewReader(file)), nil }
	_, err = policy.ParseWith([]byte("version: 1\n"+section), open, policy.Section{Key: Section, Parse: func(r *policy.Reader, n *policy.Node) { rules = Parse(r, n) }})
	return rules, err
}

func mustParse(t *testing.T, section string, file []byte) Rules {
	t.Helper()
	rules, err := parse(section, file)
	if err != nil || len(rules) == 0 {
		t.Fatalf("%v in\n%s", err, section)
	}
	return rules
}

func learn(t *testing.T, samples ...Sample) Rules {
	t.Helper()
	return mustParse(t, string(Learn(samples)), nil)
}

// expect checks which components of a boot break the rules.
func expect(t *testing.T, what string, rules Rules, s Sample, components ...string) []Breach {
	t.Helper()
	breaches := rules.Judge(s.Binding)
	var got []string
	for _, b := range breaches {
		got = append(got, b.Component)
	}
	if !slices.Equal(got, components) {
		t.Errorf("%s: breaches of %q, want %q: %+v", what, got, components, breaches)
	}
	return breaches
}

func TestALearnedRuleNamesWhatDiffers(t *testing.T) {
	rules := learn(t, capture(t, "secureboot-grub"))
	expect(t, "itself", rules, capture(t, "secureboot-grub"))
	expect(t, "other commands", rules, capture(t, "grub-linux"))
	expect(t, "Secure Boot off", rules, capture(t, "secureboot-off"), "secure_boot", "loader_files")
	for _, b := range expect(t, "changed", rules, capture(t, "cmdline-changed"), "cmdline") {
		if !strings.HasSuffix(b.Found, "mitigations=off") || !strings.HasSuffix(b.Wanted, `critical_data"`) || !strings.Contains(b.Message, b.Wanted) {
			t.Errorf("%+v", b)
		}
	}
}

func TestSeveralBootsPassSideBySide(t *testing.T) {
	var all []Sample
	for _, name := range fixture.Boots {
		all = append(all, capture(t, name))
		expect(t, name, learn(t, all[len(all)-1]), all[len(all)-1])
	}
	for i, s := range all {
		expect(t, fixture.Boots[i], learn(t, all...), s)
	}
	expect(t, "neither", learn(t, all[0], all[1]), capture(t, "secureboot-off"), "secure_boot", "loader_files")
}

func TestEveryPublicLogPassesItsOwnRuleAndNoOther(t *testing.T) {
	boots := fixture.PublicBoots(t)
	for i, b := range boots {
		s := sampleOf(t, b.Log, "")
		rules := learn(t, s)
		expect(t, b.File, rules, s)
		if other := boots[(i+1)%len(boots)]; rules.Judge(sampleOf(t, other.Log, "").Binding) == nil {
			t.Errorf("%s passes the rule of %s", other.File, b.File)
		}
	}
}

// reboot changes what an ordinary one may: the boot order, the partition table and GRUB's environment.
func reboot(log eventlog.Log) eventlog.Log {
	log = slices.Clone(log)
	for i := range log {
		if e := &log[i]; e.PCR == 1 || e.PCR == 5 || e.PCR == 9 && strings.Contains(e.Data, "/grubenv") {
			e.Digest[0]++
		}
	}
	return slices.Insert(log, slices.IndexFunc(log, func(e eventlog.Event) bool { return e.PCR == 8 }), eventlog.GRUB("grub_cmd: ", "set timeout=30"))
}

func TestALearnedRuleSurvivesAReboot(t *testing.T) {
	tried := 0
	for _, b := range fixture.PublicBoots(t) {
		if b.PCRs["sha256"] != nil && b.Cmdline != "" {
			tried++
			expect(t, b.File, learn(t, sampleOf(t, b.Log, "")), sampleOf(t, reboot(eventlog.Read(t, b.Log)).Bytes(), ""))
		}
	}
	if tried < 15 {
		t.Errorf("only %d logs have GRUB", tried)
	}
}

func TestEveryPinnedDigestIsJudged(t *testing.T) {
	for _, name := range []string{"secureboot-grub", "secureboot-off", "uki"} {
		c := fixture.Boot(name)
		good, rules := eventlog.Read(t, c.FirmwareLog(t)), learn(t, capture(t, name))
		for i, e := range good {
			// Shim's authorities follow from the pinned keys, and Secure Boot makes GRUB's configuration harmless.
			free := e.PCR == 1 || e.PCR == 3 || e.PCR == 5 || e.PCR == 6 || e.Type == 0x800000e0 ||
				name == "secureboot-grub" && e.PCR == 9 && strings.Contains(e.Data, "grub.cfg") ||
				name == "secureboot-off" && strings.Contains(e.Data, "S\x00e\x00c\x00u\x00r\x00e\x00B")
			log := slices.Clone(good)
			log[i].Digest[0]++
			if !free && rules.Judge(sampleOf(t, log.Bytes(), c.Text(t, "cmdline")).Binding) == nil {
				t.Errorf("%s: event %d in PCR %d (%.40q) can change", name, i, e.PCR, e.Data)
			}
		}
	}
}

// disguise replaces a file, gives it a harmless name, and measures the good files again after it.
func disguise(t *testing.T, good eventlog.Log, file, as string) eventlog.Log {
	t.Helper()
	log := slices.Clone(good)
	*log.Find(t, 9, file) = eventlog.Hashed(9, tcg.IPL, "foreign", as)
	return append(log, *good.Find(t, 9, "/vmlinuz"), *good.Find(t, 9, "/initrd"))
}

func TestAForeignFileCannotHideBeforeGoodOnes(t *testing.T) {
	for _, name := range []string{"secureboot-grub", "secureboot-off"} {
		good, rules := eventlog.Read(t, fixture.Boot(name).FirmwareLog(t)), learn(t, capture(t, name))
		for _, file := range []string{"/vmlinuz", "/initrd"} {
			if rules.Judge(sampleOf(t, disguise(t, good, file, "/boot/grub/grubenv").Bytes(), "").Binding) == nil {
				t.Errorf("%s: a foreign %s passes", name, file)
			}
		}
	}
	// Without Secure Boot the foreign kernel may also move its own event ahead of GRUB's commands.
	good := eventlog.Read(t, fixture.Boot("secureboot-off").FirmwareLog(t))
	log := slices.Insert(slices.Clone(good), slices.Index(good, *good.Find(t, 8, "setparams")), eventlog.Hashed(9, tcg.IPL, "foreign", "/boot/grub/grubenv"))
	expect(t, "moved", learn(t, capture(t, "secureboot-off")), sampleOf(t, log.Bytes(), ""), "kernel", "initrd")
	kernelOnly := mustParse(t, "boot: [{name: a, kernel: '"+good.Find(t, 9, "/vmlinuz").String()+"'}]", nil)
	expect(t, "by hand", kernelOnly, sampleOf(t, log.Bytes(), ""), "loader_files")
	expect(t, "by hand, with Secure Boot", kernelOnly, capture(t, "secureboot-grub"))
}

func TestGRUBCannotReadGoodFilesAfterAForeignInitrd(t *testing.T) {
	good := eventlog.Read(t, fixture.Boot("secureboot-grub").FirmwareLog(t))
	kernel, initrd := *good.Find(t, 9, "/vmlinuz"), *good.Find(t, 9, "/initrd")
	// The kernel's checksum field is outside its Authenticode digest, so PCR 4 stays the same.
	log := slices.DeleteFunc(slices.Clone(good), func(e eventlog.Event) bool { return e == kernel || e == initrd })
	at := slices.Index(log, *log.Find(t, 8, "grub_cmd: linuxefi"))
	log = slices.Insert(log, at+1, kernel, initrd)
	log = slices.Insert(log, at, eventlog.Hashed(9, tcg.IPL, "same kernel, other checksum", "a.mod"), eventlog.Hashed(9, tcg.IPL, "foreign initrd", "b.mod"))
	log = append(log, eventlog.GRUB("grub_cmd: ", "hashsum -h md5 /vmlinuz /good.img"))
	if learn(t, capture(t, "secureboot-grub")).Judge(sampleOf(t, log.Bytes(), "").Binding) == nil {
		t.Error("the foreign initrd passes")
	}
}

func TestEveryHashedCmdlineIsJudged(t *testing.T) {
	rules := mustParse(t, "boot: [{name: a, cmdline: {not: '*mitigations=off*'}}]", nil)
	log := eventlog.Read(t, fixture.Boot("cmdline-changed").FirmwareLog(t))
	e := log.Find(t, 8, "kernel_cmdline: ")
	e.Data = strings.Replace(e.Data, "kernel_cmdline: ", "grub_cmd: ", 1)
	expect(t, "swapped", rules, sampleOf(t, append(log, eventlog.GRUB("kernel_cmdline: ", "/vmlinuz quiet")).Bytes(), ""), "cmdline")
	expect(t, "good", rules, capture(t, "secureboot-grub"))
	if b := expect(t, "digest only", rules, sampleOf(t, fixture.Boot("uki").FirmwareLog(t), ""), "cmdline"); len(b) == 1 && !b[0].NeedsCmdline {
		t.Error("a command line that was not given is called wrong")
	}
}

func TestAnUnquotedPCRSatisfiesNoRule(t *testing.T) {
	for name, registers := range map[string][]int{"secureboot-grub": {0, 2, 4, 7, 8, 9, 14}, "uki": {0, 4, 7, 9, 11, 12, 13}} {
		for _, index := range registers {
			s := capture(t, name)
			rules := learn(t, s)
			s.Bound &^= 1 << index
			if breaches := rules.Judge(s.Binding); len(breaches) != 1 || breaches[0].Found != "not proven" {
				t.Errorf("%s without PCR %d: %+v", name, index, breaches)
			}
		}
	}
}

const keylimeRule = "boot: [{name: a, keylime: state.json}]"

func TestKeylimeReferenceStates(t *testing.T) {
	names := []string{"moklisttrusted", "vm-ubuntu-no-secure-boot", "keylime-secure-boot", "keylime-no-secure-boot", "supermicro-ubuntu", "gce-cos101"}
	for _, state := range append(names, "keylime-example") {
		rules := mustParse(t, keylimeRule, fixture.Public(t, "trust/refstates/"+state+".json"))
		for _, name := range names {
			data := fixture.Public(t, "trust/eventlogs/"+name+".bin")
			if breaches := rules.Judge(sampleOf(t, data, "").Binding); (breaches == nil) != (name == state) {
				t.Errorf("%s under %s: %+v", name, state, breaches)
			}
			if name != state || name == "supermicro-ubuntu" || name == "gce-cos101" {
				continue
			}
			good := eventlog.Read(t, data)
			expect(t, name+" rebooted", rules, sampleOf(t, reboot(good).Bytes(), ""))
			log := slices.Clone(good)
			*log.Find(t, 9, "/initr") = eventlog.Hashed(9, tcg.IPL, "foreign", "/boot/grub/font")
			expect(t, name+" relabelled", rules, sampleOf(t, append(log, *good.Find(t, 9, "/initr")).Bytes(), ""), "initrd")
		}
	}
}

func TestAReferenceStateForACapture(t *testing.T) {
	c := fixture.Boot("secureboot-grub")
	log := eventlog.Read(t, c.FirmwareLog(t))
	hex := func(digest string) string { return `"0x` + strings.TrimPrefix(digest, "sha256:") + `"` }
	event := func(e *eventlog.Event) string { return `{"sha256": ` + hex(e.String()) + `}` }
	state := `{"scrtm_and_bios": [{"scrtm": ` + event(&log[0]) + `, "platform_firmware": [` + event(&log[1]) + `,` + event(&log[2]) + `]}],
		"mokdig": [` + event(log.Find(t, 14, "MokList")) + `], "mokxdig": [` + event(log.Find(t, 14, "MokListX")) + `],
		"kernels": [{"shim_authcode_sha256": ` + hex(c.BootFile(t, "authenticode", "/EFI/BOOT/BOOTX64.EFI")) + `,
		"grub_authcode_sha256": ` + hex(c.BootFile(t, "authenticode", "/EFI/BOOT/grubx64.efi")) + `,
		"kernel_authcode_sha256": ` + hex(c.BootFile(t, "authenticode", "/vmlinuz")) + `,
		"initrd_plain_sha256": ` + hex(c.BootFile(t, "sha256", "/initrd.img")) + `, "kernel_cmdline": "/vmlinuz\\ .*critical_data"}]}`
	rules := mustParse(t, keylimeRule, []byte("\ufeff"+strings.ReplaceAll(state, "\n", "\r\n")))
	expect(t, "no keys are allowed", rules, capture(t, "secureboot-grub"), "pk", "kek", "db")
	expect(t, "changed", rules, capture(t, "cmdline-changed"), "pk", "kek", "db", "cmdline")

	// GRUB loads a foreign initrd and then only reads the good one. No quote covers the order between PCRs.
	good := *log.Find(t, 9, "/initrd")
	files := slices.DeleteFunc(slices.Clone(log), func(e eventlog.Event) bool { return e.PCR != 9 || e.Digest == good.Digest })
	rest := slices.DeleteFunc(slices.Clone(log), func(e eventlog.Event) bool { return e.PCR == 9 })
	at := slices.Index(rest, *rest.Find(t, 8, "kernel_cmdline"))
	forged := slices.Concat(files, rest[:at], eventlog.Log{eventlog.Hashed(9, tcg.IPL, "foreign", "/vmlinuz")}, rest[at:], eventlog.Log{eventlog.GRUB("grub_cmd: ", "cat /good"), good})
	expect(t, "a foreign initrd as the kernel", rules, sampleOf(t, forged.Bytes(), ""), "pk", "kek", "db", "initrd")
}

func TestMistakesAreNamed(t *testing.T) {
	for section, want := range map[string]string{
		"boot: [{name: a}]":                                           "checks nothing",
		"boot: [{name: a, secureboot: true}]":                         `did you mean "secure_boot"`,
		"boot:\n- name: a\n  kernel: /vmlinuz":                        "line 4: kernel takes digests",
		"boot: [{name: a, db: sha1:" + strings.Repeat("0", 64) + "}]": "db takes digests",
		"boot: [{name: a, initrd: []}]":                               "empty list",
		keylimeRule:                                                   "state.json: not a Keylime measured-boot reference state",
	} {
		if _, err := parse(section, []byte(`{"digests": {}}`)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", section, err, want)
		}
	}
}
