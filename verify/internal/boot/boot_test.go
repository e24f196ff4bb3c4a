package boot

import (
	"crypto"
	"encoding/hex"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/imaflow/imaflow/decode"
	"github.com/imaflow/imaflow/decode/firmware"
	"github.com/imaflow/imaflow/testdata/fixture"
	"github.com/imaflow/imaflow/testdata/fixture/eventlog"
	"github.com/imaflow/imaflow/verify/internal/pcr"
	"github.com/imaflow/imaflow/verify/internal/wire"
)

func claimOf(t testing.TB, data []byte, cmdline string) Claim {
	t.Helper()
	log, err := Parse(data, cmdline)
	if err != nil {
		t.Fatal(err)
	}
	claim, err := log.Claim()
	if err != nil {
		t.Fatal(err)
	}
	return claim
}

// tpmValues returns the SHA-256 bank as the capture's TPM held it at the end.
func tpmValues(t *testing.T, c fixture.Capture) pcr.Values {
	t.Helper()
	values, err := pcr.ParseValues(c.Read(t, "pcrs.json"))
	if err != nil {
		t.Fatal(err)
	}
	return slices.DeleteFunc(values, func(v pcr.Value) bool { return v.Bank != crypto.SHA256 })
}

func with(values pcr.Values, index uint32, value []byte) pcr.Values {
	values = slices.DeleteFunc(slices.Clone(values), func(v pcr.Value) bool { return v.Index == index })
	if value == nil {
		return values
	}
	return append(values, pcr.Value{Bank: crypto.SHA256, Index: index, Value: value})
}

func aggregateOf(t *testing.T, c fixture.Capture) Digest {
	t.Helper()
	var log decode.Batch
	if err := log.Unmarshal(c.Log(t)); err != nil {
		t.Fatal(err)
	}
	_, rest, _ := strings.Cut(string(log.Records[0].Data), "sha256:\x00")
	return Digest(rest[:32])
}

func texts(digests []Digest) (list []string) {
	for _, d := range digests {
		list = append(list, d.String())
	}
	return list
}

func TestEveryCaptureBindsToItsTPM(t *testing.T) {
	for _, name := range fixture.Boots {
		c := fixture.Boot(name)
		b, mismatch := claimOf(t, c.FirmwareLog(t), string(c.Read(t, "cmdline"))).Bind(tpmValues(t, c), aggregateOf(t, c))
		if mismatch != nil || b.Bound != AllPCRs || !b.Attested() || !b.ProvesCmdline() || b.Unexplained != 0 {
			t.Errorf("%s: bound in %s with %d unexplained: %+v", name, b.Bound, b.Unexplained, mismatch)
		}
		if want := strings.TrimPrefix(c.Text(t, "cmdline"), "BOOT_IMAGE="); b.Cmdline != want {
			t.Errorf("%s: command line %q, want %q", name, b.Cmdline, want)
		}
		if b.SecureBoot != (name != "secureboot-off") && !strings.HasPrefix(name, "late") {
			t.Errorf("%s: Secure Boot is %v", name, b.SecureBoot)
		}
		kernelFile, initrdFile := "/vmlinuz", "/initrd.img"
		if !b.GRUB.LoadedKernel {
			kernelFile, initrdFile = ".linux", ".initrd"
		}
		kernel, initrds := b.KernelAndInitrds(b.Bound)
		if kernel.String() != c.BootFile(t, "sha256", kernelFile) || !slices.Equal(texts(initrds), []string{c.BootFile(t, "sha256", initrdFile)}) {
			t.Errorf("%s: kernel %s and initrds %s", name, kernel, initrds)
		}
		if first := b.Applications[0].String(); first != c.BootFile(t, "authenticode", "/EFI/BOOT/BOOTX64.EFI") {
			t.Errorf("%s: the first application is %s", name, first)
		}
	}
}

func valuesOf(t *testing.T, banks map[string]map[uint32]string) (values pcr.Values) {
	t.Helper()
	for name, registers := range banks {
		for index, text := range registers {
			value, err := hex.DecodeString(text)
			if err != nil {
				t.Fatal(err)
			}
			if bank := pcr.Named(name); bank != 0 {
				values = append(values, pcr.Value{Bank: bank, Index: index, Value: value})
			}
		}
	}
	return values
}

func TestPublicLogs(t *testing.T) {
	for _, want := range fixture.PublicBoots(t) {
		t.Run(want.File, func(t *testing.T) {
			log, err := Parse(want.Log, "")
			if err != nil {
				t.Fatal(err)
			}
			claim := claimOf(t, want.Log, "")
			for _, held := range []map[string]map[uint32]string{want.PCRs, want.PCRsWithoutRepeat} {
				if b, mismatch := claim.Bind(valuesOf(t, held), ""); held != nil && (mismatch != nil || b.Bound != b.Extended) {
					t.Errorf("bound in %s of %s: %+v", b.Bound, b.Extended, mismatch)
				}
			}
			for bank, registers := range want.PlainReplay {
				maps.Copy(want.PCRs[bank], registers)
			}
			if got := log.Replay(); !reflect.DeepEqual(got, want.PCRs) || log.Events() != want.Events {
				t.Errorf("%d events replay to %v\nwant %d and %v", log.Events(), got, want.Events, want.PCRs)
			}
			b := claim[0]
			if b.SecureBoot != want.SecureBoot || want.Cmdline != "" && b.Cmdline != want.Cmdline {
				t.Errorf("Secure Boot %v, command line %q\nwant %v, %q", b.SecureBoot, b.Cmdline, want.SecureBoot, want.Cmdline)
			}
			bank := pcr.Name(b.Bank)
			if got := strings.ReplaceAll(fmt.Sprint(b.Applications), bank+":", ""); got != fmt.Sprint(want.Applications[bank]) {
				t.Errorf("applications %s, want %s", got, want.Applications)
			}
			if strings.Contains(want.File, "sdboot") && !strings.Contains(b.Cmdline, "=") {
				t.Errorf("systemd-boot's command line is %q", b.Cmdline)
			}
			if b.Unexplained != 0 && !strings.Contains(want.File, "sdboot") {
				t.Errorf("%d events do not hash to their digests", b.Unexplained)
			}
		})
	}
}

// A foreign kernel can extend PCR 10 with a good host's IMA log, so boot_aggregate is the good one.
func TestAForeignKernelCannotReplayAGoodHostsLogs(t *testing.T) {
	foreign := Sum(crypto.SHA256, "foreign kernel")
	for name, index := range map[string]uint32{"secureboot-off": 9, "secureboot-grub": 4, "late-extends": 4, "late-separator": 4} {
		c := fixture.Boot(name)
		b, mismatch := claimOf(t, c.FirmwareLog(t), "").Bind(with(tpmValues(t, c), index, []byte(foreign)), aggregateOf(t, c))
		if mismatch == nil || b.Attested() || !strings.Contains(mismatch.Reason, fmt.Sprint("PCR ", index)) {
			t.Errorf("%s: attested %v: %+v", name, b.Attested(), mismatch)
		}
	}
}

func TestAForeignKernelCannotMeasureAGoodOneToBeBelieved(t *testing.T) {
	c := fixture.Boot("secureboot-off")
	log := append(eventlog.Read(t, c.FirmwareLog(t)), eventlog.Hashed(4, firmware.Application, "good kernel", ""))
	claim := claimOf(t, log.Bytes(), "")
	quoted := with(with(tpmValues(t, c), 4, log.Value(4)), 9, []byte(Sum(crypto.SHA256, "foreign kernel")))
	if b, mismatch := claim.Bind(quoted, claim[0].aggregate(claim[0].Values[5], 9)); mismatch == nil || b.Attested() {
		t.Error("boot_aggregate vouched for PCR 9 without Secure Boot")
	}
}

func TestPCR9NeedsAnAggregateAndEveryEarlyPCR(t *testing.T) {
	c := fixture.Boot("late-extends")
	claim, values := claimOf(t, c.FirmwareLog(t), ""), tpmValues(t, c)
	if b, mismatch := claim.Bind(values, ""); mismatch == nil || b.Attested() {
		t.Error("bound with no boot_aggregate")
	}
	for index := range uint32(10) {
		if b, mismatch := claim.Bind(with(values, index, nil), aggregateOf(t, c)); mismatch != nil || b.Attested() || b.Bound&(1<<index|1<<9) != 0 {
			t.Errorf("without PCR %d: bound in %s: %+v", index, b.Bound, mismatch)
		}
	}
}

// A loader's parameters can keep IMA from starting, and root then writes boot_aggregate itself.
func TestAMovedPCR9ProvesNothingWithoutTheLoadersParameters(t *testing.T) {
	c := fixture.Boot("late-extends")
	claim := claimOf(t, c.FirmwareLog(t), c.Text(t, "cmdline"))
	for how, value := range map[string][]byte{"unquoted": nil, "extended": []byte(Sum(crypto.SHA256, "init=/bin/sh"))} {
		b, mismatch := claim.Bind(with(tpmValues(t, c), parameterPCR, value), aggregateOf(t, c))
		if mismatch != nil || !b.Attested() || b.ProvesCmdline() || b.Bound.Has(FilePCRs) {
			t.Errorf("PCR 12 %s: bound in %s, command line proven %v: %+v", how, b.Bound, b.ProvesCmdline(), mismatch)
		}
	}
}

func TestNoEventCanBeChangedDroppedOrAdded(t *testing.T) {
	for _, name := range []string{"secureboot-grub", "late-separator"} {
		c := fixture.Boot(name)
		good, values, aggregate := eventlog.Read(t, c.FirmwareLog(t)), tpmValues(t, c), aggregateOf(t, c)
		for i, e := range good {
			changed, hidden := slices.Clone(good), slices.Clone(good)
			changed[i].Digest[0]++
			hidden[i].Type = firmware.NoAction
			for how, log := range map[string]eventlog.Log{"changed": changed, "hidden": hidden, "added": append(slices.Clone(good), eventlog.Hashed(e.PCR, e.Type, "more", ""))} {
				b, mismatch := claimOf(t, log.Bytes(), "").Bind(values, aggregate)
				if b.Bound.Has(1<<e.PCR) || mismatch == nil && e.PCR != sectionPCR {
					t.Errorf("%s: event %d in PCR %d %s unnoticed", name, i, e.PCR, how)
				}
			}
		}
	}
}

func TestEventsAddedAfterIMAStartedAreRefused(t *testing.T) {
	c := fixture.Boot("secureboot-grub")
	log := append(eventlog.Read(t, c.FirmwareLog(t)), eventlog.Hashed(9, firmware.IPL, "a good initrd", "/initrd.img"))
	if _, mismatch := claimOf(t, log.Bytes(), "").Bind(with(tpmValues(t, c), 9, log.Value(9)), aggregateOf(t, c)); mismatch == nil {
		t.Error("the log passed although boot_aggregate disagrees")
	}
}

func TestTypesAndTextAreNotBelieved(t *testing.T) {
	on := eventlog.Read(t, fixture.Boot("secureboot-grub").FirmwareLog(t))
	off := eventlog.Read(t, fixture.Boot("secureboot-off").FirmwareLog(t))
	const variable = "S\x00e\x00c\x00u\x00r\x00e\x00B"
	read := func(log eventlog.Log) *Boot { return claimOf(t, log.Bytes(), "")[0] }

	log := slices.Clone(off)
	log.Find(t, 7, variable).Data = on.Find(t, 7, variable).Data
	if read(log).SecureBoot {
		t.Error("Secure Boot is on by text that its digest does not cover")
	}
	*log.Find(t, 7, variable) = eventlog.Event{PCR: 7, Digest: off.Find(t, 7, variable).Digest}
	separator := &log[slices.IndexFunc(log, func(e eventlog.Event) bool { return e.PCR == 7 && e.Type == firmware.Separator })]
	ending := *separator
	separator.Type, separator.Data = firmware.IPL, "x"
	if read(append(log, *on.Find(t, 7, variable), ending)).SecureBoot {
		t.Error("Secure Boot is on by a variable after a disguised separator")
	}
	if read(append(slices.Clone(on), eventlog.Hashed(7, firmware.IPL, "UEFI Debug Mode", "hidden"))).SecureBoot {
		t.Error("Secure Boot is on in debug mode")
	}

	log = slices.Clone(on)
	for i := range log {
		log[i].Type = firmware.Separator
	}
	if got, want := read(log), read(on); !slices.Equal(got.Applications, want.Applications) || got.Cmdline != want.Cmdline || !got.SecureBoot {
		t.Errorf("retyped events read as %+v", got)
	}
	if got := read(append(slices.Clone(on), eventlog.Hashed(4, firmware.IPL, "MZ tiny", "MZ tiny"))); len(got.Applications) != 5 {
		t.Error("an image passed for a note by being its own event data")
	}

	log = slices.Clone(on)
	log.Find(t, 8, "kernel_cmdline").Data = "kernel_cmdline: /vmlinuz lockdown=integrity\x00"
	if got := read(log); got.Cmdline != "" || got.Cmdlines != nil {
		t.Errorf("command lines %q beside a digest with no text", got.Cmdlines)
	}
	got := read(append(slices.Clone(on), eventlog.GRUB("grub_cmd: ", "linux /vmlinuz good"), eventlog.GRUB("kernel_cmdline: ", "/vmlinuz good")))
	if got.Cmdline != "" || len(got.Cmdlines) != 2 {
		t.Errorf("of two kernels, %q was chosen among %q", got.Cmdline, got.Cmdlines)
	}
}

func TestAUnifiedImagesCmdlineMustHashToItsDigest(t *testing.T) {
	c := fixture.Boot("uki")
	good := eventlog.Read(t, c.FirmwareLog(t))
	for _, claimed := range []string{"", c.Text(t, "cmdline") + " lockdown=integrity"} {
		if b := claimOf(t, good.Bytes(), claimed)[0]; b.Cmdline != "" || !b.NeedsCmdline {
			t.Errorf("%q gave %q", claimed, b.Cmdline)
		}
	}
	// A loader replaced the image's own command line, which PCR 11 still shows.
	replaced := slices.Clone(good)
	replaced.Find(t, 9, "LoadOptions").Digest[0]++
	oldKernel := slices.DeleteFunc(slices.Clone(good), func(e eventlog.Event) bool { return strings.Contains(e.Data, "LoadOptions") })
	for how, log := range map[string]eventlog.Log{
		"in PCR 9":           append(replaced, *good.Find(t, 9, "LoadOptions")),
		"by an older kernel": append(slices.Clone(oldKernel), eventlog.Hashed(12, firmware.IPL, "init=/bin/sh", "")),
	} {
		if b := claimOf(t, log.Bytes(), c.Text(t, "cmdline"))[0]; b.Cmdline != "" {
			t.Errorf("replaced %s, and believed", how)
		}
	}
	b := Binding{Boot: claimOf(t, oldKernel.Bytes(), c.Text(t, "cmdline"))[0], Bound: AllPCRs}
	if !b.ProvesCmdline() {
		t.Error("PCR 11 alone proves nothing")
	}
	if b.Bound &^= 1 << parameterPCR; b.ProvesCmdline() {
		t.Error("proven with PCR 12 unquoted")
	}
}

func FuzzClaim(f *testing.F) {
	for _, name := range []string{"uki", "secureboot-grub"} {
		f.Add(eventlog.Read(f, fixture.Boot(name).FirmwareLog(f)).Bytes(), fixture.Boot(name).Text(f, "cmdline"))
	}
	f.Fuzz(func(t *testing.T, data []byte, cmdline string) {
		log, err := Parse(data, cmdline)
		if err != nil {
			return
		}
		claim, err := log.Claim()
		if err != nil {
			return
		}
		for _, b := range claim {
			b.KernelAndInitrds(AllPCRs)
			log.Notes(b.Bank)
		}
		var first, second wire.Writer
		claim.Write(&first)
		r := wire.NewReader(first.Data)
		restored := ReadClaim(r)
		if restored.Write(&second); r.Finish() != nil || !slices.Equal(first.Data, second.Data) || fmt.Sprint(values(restored)) != fmt.Sprint(values(claim)) {
			t.Fatalf("a claim changed in a checkpoint: %v", r.Finish())
		}
	})
}

func values(claim Claim) (boots []Boot) {
	for _, b := range claim {
		boots = append(boots, *b)
	}
	return boots
}
