package boot

import (
	"bytes"
	"crypto"
	"encoding/binary"
	"slices"
	"strings"
	"unicode/utf16"

	"github.com/imaflow/imaflow/decode/firmware"
)

// osSeparator is what systemd extends most boot PCRs with, once the kernel has handed over.
const osSeparator = "os-separator"

// separators end the firmware's part of a PCR. The last marks an error.
var separators = []string{"\x00\x00\x00\x00", "\xff\xff\xff\xff", "\x01\x00\x00\x00"}

// A measurement is an event with its digest in the bank being read.
type measurement struct {
	*firmware.Event
	digest Digest
	// place is the event's position in the whole log.
	place int
}

// A reading fills in a Boot from one bank's digests.
type reading struct {
	*Boot
	registers [pcrCount][]measurement
	dbx       []Digest
}

func (l *Log) read(events []firmware.Event, bank crypto.Hash, algorithm firmware.Algorithm) *reading {
	r := &reading{Boot: &Boot{Bank: bank}}
	values, extended := l.replay(events, algorithm, bank.New())
	for _, index := range AllPCRs.List() {
		r.Values[index] = Digest(values[index])
	}
	r.Extended = PCRs(extended) & AllPCRs
	// What userspace adds is the same on every host, and says nothing of the boot.
	late := r.sums(append([]string{osSeparator}, bootPhases...)...)
	for i := range events {
		e := &events[i]
		digest := Digest(l.log.Digest(e, algorithm))
		if e.Type != firmware.NoAction && e.PCR < pcrCount && !slices.Contains(late, digest) {
			r.registers[e.PCR] = append(r.registers[e.PCR], measurement{e, digest, i})
		}
	}
	r.readFirmware()
	r.readApplications()
	r.readSecureBoot()
	r.readSections()
	r.MOK, r.Files = r.digests(machineOwnerPCR), r.digests(filePCR)
	r.Extensions = append(r.digests(parameterPCR), r.digests(extensionPCR)...)
	if r.readGRUB(); !r.GRUB.LoadedKernel {
		r.readStubCmdline(l.cmdline)
	}
	return r
}

func (b *Boot) sum(text string) Digest { return Sum(b.Bank, text) }

func (b *Boot) sums(texts ...string) []Digest {
	digests := make([]Digest, len(texts))
	for i, text := range texts {
		digests[i] = b.sum(text)
	}
	return digests
}

// covered returns the first of some texts that an event's digest is the hash of.
func (r *reading) covered(m measurement, texts ...[]byte) ([]byte, bool) {
	for _, text := range texts {
		if r.sum(string(text)) == m.digest {
			return text, true
		}
	}
	return nil, false
}

// digests returns those of a register, without separators.
func (r *reading) digests(index int) (digests []Digest) {
	ends := r.sums(separators...)
	for _, m := range r.registers[index] {
		if !slices.Contains(ends, m.digest) {
			digests = append(digests, m.digest)
		}
	}
	return digests
}

func (r *reading) readFirmware() {
	r.Firmware, r.Drivers = r.digests(firmwarePCR), r.digests(driverPCR)
	for _, m := range r.registers[firmwarePCR] {
		if m.Type == firmware.FirmwareBlob || m.Type == firmware.FirmwareBlob2 {
			r.Blobs++
		}
	}
}

// readApplications takes every digest in PCR 4 for an image, unless it is that of a short note.
func (r *reading) readApplications() {
	const maxNote = 128
	notes := r.sums(append([]string{"Calling EFI Application from Boot Option", "Returning from EFI Application from Boot Option"}, separators...)...)
	for _, m := range r.registers[applicationPCR] {
		// An image's own bytes could be passed off as an event's data, and start with MZ.
		if len(m.Data) <= maxNote && !bytes.HasPrefix(m.Data, []byte("MZ")) {
			if _, isNote := r.covered(m, m.Data, withoutNUL(m.Data)); isNote {
				continue
			}
		}
		if !slices.Contains(notes, m.digest) {
			r.Applications = append(r.Applications, m.digest)
		}
	}
}

// sectionNames are those that systemd-stub measures.
var sectionNames = []string{
	".linux", ".osrel", ".cmdline", ".initrd", ".ucode", ".splash", ".dtb", ".uname", ".sbat", ".pcrpkey",
	".profile", ".dtbauto", ".hwids", ".efifw",
}

// readSections pairs each name in PCR 11 with the content that follows it.
func (r *reading) readSections() {
	names := make(map[Digest]string)
	for _, name := range sectionNames {
		names[r.sum(name+"\x00")] = name
	}
	name := ""
	for _, digest := range r.digests(sectionPCR) {
		if name == "" && names[digest] != "" {
			name = names[digest]
			continue
		}
		r.Sections, name = append(r.Sections, Section{name, digest}), ""
	}
}

// labels gives each image and file the path or name that its first event has.
func (r *reading) labels() map[Digest]string {
	labels := make(map[Digest]string)
	for _, index := range [...]int{applicationPCR, filePCR, machineOwnerPCR} {
		for _, m := range r.registers[index] {
			if labels[m.digest] == "" {
				labels[m.digest] = label(m)
			}
		}
	}
	return labels
}

func label(m measurement) string {
	const tagHeader = 8
	text := string(m.Data)
	switch {
	case m.Type == firmware.Application:
		// The path is the last node of a device path, in UTF-16.
		at := bytes.Index(m.Data, []byte("\\\x00"))
		if at < 0 {
			return ""
		}
		text = fromUTF16(m.Data[at:])
	case m.Type == firmware.Tagged && len(text) > tagHeader:
		text = text[tagHeader:]
	}
	text, _, _ = strings.Cut(text, "\x00")
	if strings.ContainsFunc(text, func(c rune) bool { return c < ' ' || c > '~' }) {
		return ""
	}
	return text
}

func withoutNUL(text []byte) []byte { return bytes.TrimSuffix(text, []byte{0}) }

func fromUTF16(data []byte) string {
	units := make([]uint16, len(data)/2)
	for i := range units {
		units[i] = binary.LittleEndian.Uint16(data[2*i:])
	}
	return string(utf16.Decode(units))
}

func toUTF16(text string) string {
	var data []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		data = binary.LittleEndian.AppendUint16(data, unit)
	}
	return string(data)
}
