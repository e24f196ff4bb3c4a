package bootrule

import (
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/imaflow/imaflow/decode/textfile"
	"github.com/imaflow/imaflow/verify/internal/boot"
)

// referenceState is Keylime's measured-boot reference state.
type referenceState struct {
	SecureBoot *bool `json:"has_secureboot"`
	Firmware   []struct {
		Version keylimeDigest   `json:"scrtm"`
		Volumes []keylimeDigest `json:"platform_firmware"`
	} `json:"scrtm_and_bios"`
	PK       []keylimeKey    `json:"pk"`
	KEK      []keylimeKey    `json:"kek"`
	DB       []keylimeKey    `json:"db"`
	DBX      []keylimeKey    `json:"dbx"`
	VendorDB []keylimeKey    `json:"vendor_db"`
	MOK      []keylimeDigest `json:"mokdig"`
	MOKX     []keylimeDigest `json:"mokxdig"`
	Kernels  []keylimeKernel `json:"kernels"`
}

type keylimeKernel struct {
	Shim        hexBytes `json:"shim_authcode_sha256"`
	GRUB        hexBytes `json:"grub_authcode_sha256"`
	Kernel      hexBytes `json:"kernel_authcode_sha256"`
	PlainKernel hexBytes `json:"vmlinuz_plain_sha256"`
	Initrd      hexBytes `json:"initrd_plain_sha256"`
	Pattern     *string  `json:"kernel_cmdline"`
	cmdline     textMatcher
}

// keylimeDigest holds one measurement by the names of its algorithms.
type keylimeDigest map[string]hexBytes

type keylimeKey struct {
	Data hexBytes `json:"SignatureData"`
}

type hexBytes string

func (h *hexBytes) UnmarshalText(text []byte) error {
	raw, err := hex.DecodeString(strings.TrimPrefix(string(text), "0x"))
	if err != nil {
		return fmt.Errorf("%.80q is not 0x followed by hex", text)
	}
	*h = hexBytes(raw)
	return nil
}

func parseReferenceState(data []byte, compile func(pattern string) textMatcher) (*referenceState, error) {
	text, s := textfile.Decode(data), new(referenceState)
	if err := json.Unmarshal([]byte(text), s); err != nil {
		if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
			return nil, fmt.Errorf("line %d: not valid JSON: %w", 1+strings.Count(text[:syntax.Offset], "\n"), err)
		}
		if wrong, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
			return nil, fmt.Errorf("line %d: a Keylime reference state has no %s at %q", 1+strings.Count(text[:min(int(wrong.Offset), len(text))], "\n"), wrong.Value, wrong.Field)
		}
		return nil, err
	}
	if len(s.Kernels) == 0 || len(s.Firmware) == 0 {
		return nil, errors.New("not a Keylime measured-boot reference state: it needs kernels and scrtm_and_bios")
	}
	if s.SecureBoot == nil {
		s.SecureBoot = new(true)
	}
	for i := range s.Kernels {
		k := &s.Kernels[i]
		if k.Pattern == nil || k.Kernel == "" && k.PlainKernel == "" {
			return nil, fmt.Errorf("item %d of kernels needs kernel_cmdline, and kernel_authcode_sha256 or vmlinuz_plain_sha256", i+1)
		}
		k.cmdline = compile(*k.Pattern)
	}
	return s, nil
}

func (s *referenceState) judge(j *judgement) {
	j.checkSecureBoot(*s.SecureBoot)
	s.checkFirmware(j)
	j.checkComponent(pk, keySet(s.PK))
	j.checkComponent(kek, keySet(s.KEK))
	j.checkComponent(db, keySet(s.DB))
	j.checkRevoked(keySet(s.DBX).list)
	if len(s.VendorDB) > 0 && j.isBound("vendor_db", boot.SecureBootPCRs) {
		j.checkDigests("vendor_db", "shim vendor key", j.VendorKeys, keySet(s.VendorDB))
	}
	s.checkMOK(j)
	// A boot that fits no alternative is held against the nearest.
	var nearest []Breach
	for i := range s.Kernels {
		trial := judgement{Binding: j.Binding, rule: j.rule, breaches: slices.Clone(j.breaches)}
		if s.Kernels[i].judge(&trial); i == 0 || len(trial.breaches) < len(nearest) {
			nearest = trial.breaches
		}
	}
	j.breaches = nearest
}

func keySet(keys []keylimeKey) *digestSet {
	set := newDigestSet()
	for _, key := range keys {
		set.add(boot.KeyID([]byte(key.Data)))
	}
	set.optional = true
	return set
}

// inBank returns the digests as the boot's bank has them. One that lacks that bank matches nothing.
func (j *judgement) inBank(digests ...keylimeDigest) (list []boot.Digest) {
	for _, d := range digests {
		digest := d["sha256"]
		for _, other := range [...]string{"sha1", "sha384", "sha512"} {
			if len(d[other]) == j.Bank.Size() {
				digest = d[other]
			}
		}
		list = append(list, boot.Digest(digest))
	}
	return list
}

// checkFirmware wants the listed digests in order. The format has no place for PCR 0's other events.
func (s *referenceState) checkFirmware(j *judgement) {
	if !j.isBound(firmware.key, boot.FirmwarePCRs) {
		return
	}
	var wanted []string
	for _, f := range s.Firmware {
		volumes := j.inBank(f.Volumes...)
		version := j.inBank(f.Version)
		if len(volumes) >= j.Blobs && holdsInOrder(j.Firmware, volumes) && holdsInOrder(j.Firmware, version) {
			return
		}
		wanted = append(wanted, describe(append(version, volumes...), ", "))
	}
	found := describe(j.Firmware, ", ")
	j.report(firmware.key, "booted with firmware "+found, found, strings.Join(wanted[:min(len(wanted), 2)], " or "), adviceUpdate)
}

func holdsInOrder(found, wanted []boot.Digest) bool {
	for _, d := range found {
		if len(wanted) > 0 && d == wanted[0] {
			wanted = wanted[1:]
		}
	}
	return len(wanted) == 0
}

// checkMOK goes by order, since the names are not covered: shim measures MokList first.
func (s *referenceState) checkMOK(j *judgement) {
	if !j.isBound(mok.key, boot.MOKPCRs) || len(j.MOK) == 0 {
		return
	}
	lists := newDigestSet(j.inBank(s.MOK...)...)
	others := newDigestSet(append(j.inBank(s.MOKX...), lists.list...)...)
	const mokListTrusted = "\x01"
	others.add(boot.Sum(j.Bank, mokListTrusted))
	others.optional = true
	j.checkDigests(mok.key, mok.noun, j.MOK[:1], lists)
	j.checkDigests("mokx", "revoked MOK list", j.MOK[1:], others)
}

func setOf(digests ...hexBytes) *digestSet {
	set := newDigestSet()
	for _, d := range digests {
		if d != "" {
			set.add(boot.Digest(d))
		}
	}
	set.optional = len(set.list) == 0
	return set
}

func (k *keylimeKernel) judge(j *judgement) {
	j.checkComponent(applications, setOf(k.Shim, k.GRUB, k.Kernel))
	j.checkCmdline(k.cmdline)
	if !j.isBound(keyKernel+" and "+keyInitrd, boot.FilePCRs) {
		return
	}
	// The format lists none of GRUB's other files, so the log's own order has to say where they end.
	kernel, initrds := j.KernelAndInitrds(j.Bound)
	switch {
	case k.PlainKernel != "":
		j.checkDigests(keyKernel, "kernel", slices.DeleteFunc([]boot.Digest{kernel}, func(d boot.Digest) bool { return d == "" }), setOf(k.PlainKernel))
	case len(j.breaches) == 0 && !slices.Contains(j.Applications, boot.Digest(k.Kernel)):
		j.checkDigests(keyKernel, "kernel", nil, setOf(k.Kernel))
	}
	// Where the kernel is known by its digest, nothing after it can pass for one of GRUB's files.
	if at := slices.Index(j.Files, kernel); at >= 0 && j.GRUB.LoadedKernel {
		initrds = j.Files[at+1:]
	}
	before := len(j.breaches)
	j.checkDigests(keyInitrd, "initrd", initrds, setOf(k.Initrd))
	// Otherwise a log in another order could pass the real initrd off as the kernel, or as a file before it.
	if k.PlainKernel == "" && j.GRUB.LoadedKernel && len(j.Cmdlines) > 0 && len(j.breaches) == before && !countsLastFiles(j.Boot, j.GRUB.KernelAt) {
		j.report(keyInitrd, "booted through GRUB in a way that leaves open which of the files it read was the initrd",
			describe(j.Files, ", "), setOf(k.Initrd).String(), "Give vmlinuz_plain_sha256 in the reference state, or use a rule from imaflow policy learn.")
	}
}
