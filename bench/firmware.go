package bench

import (
	"crypto/sha1"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"slices"
)

// Event types of the TCG PC Client Platform Firmware Profile.
const (
	evNoAction     = 0x03
	evSeparator    = 0x04
	evIPL          = 0x0d
	evDriverConfig = 0x80000001
	evApplication  = 0x80000003
	evFirmwareBlob = 0x80000008
)

const (
	// bootPCRs is how many registers firmware and boot loaders use, with IMA's among them.
	bootPCRs = 15
	kernel   = "/vmlinuz"
	// efiGlobalVariable is the vendor of Secure Boot's state, as it is logged.
	efiGlobalVariable = "\x61\xdf\xe4\x8b\xca\x93\xd2\x11\xaa\x0d\x00\xe0\x98\x03\x2b\x8c"
)

// Cmdline returns the kernel command line that hosts boot with under Config.Firmware, as GRUB logs it.
func (f *Fleet) Cmdline() string { return kernel + " root=/dev/mapper/root ro lockdown=integrity" }

func (h *Host) cmdline() string {
	if h.take(ChangedCmdline) {
		return kernel + " root=/dev/mapper/root ro mitigations=off"
	}
	return h.fleet.Cmdline()
}

// firmware is what a boot measured before the kernel ran. Nil stands for a host without Config.Firmware.
type firmware struct {
	log     []byte
	cmdline string
	pcrs    [bootPCRs][sha256.Size]byte
}

func (h *Host) bootFirmware() *firmware {
	f, cmdline := h.fleet, h.cmdline()
	le, w := binary.LittleEndian, &firmware{cmdline: cmdline}
	header := append([]byte("Spec ID Event03\x00"), 0, 0, 0, 0, 0, 2, 0, 2, 1, 0, 0, 0, tpmAlgSHA256, 0, sha256.Size, 0, 0)
	w.log = append(le.AppendUint32(make([]byte, 4), evNoAction), make([]byte, sha1.Size)...)
	w.log = append(le.AppendUint32(w.log, uint32(len(header))), header...)

	w.measure(0, evFirmwareBlob, f.content("firmware"), string(make([]byte, 16)))
	const name = "S\x00e\x00c\x00u\x00r\x00e\x00B\x00o\x00o\x00t\x00"
	on := efiGlobalVariable + string(le.AppendUint64(le.AppendUint64(nil, uint64(len(name)/2)), 1)) + name + "\x01"
	w.measure(7, evDriverConfig, sha256.Sum256([]byte(on)), on)
	for index := range 8 {
		w.measure(index, evSeparator, sha256.Sum256(make([]byte, 4)), "\x00\x00\x00\x00")
	}
	load := func(image string) { w.measure(4, evApplication, f.content("signed "+image), string(make([]byte, 32))) }
	version := map[bool]string{false: " old", true: " new"}[h.index%8 == 7]
	read := func(file string) { w.measure(9, evIPL, f.content(file+version), file+"\x00") }
	say := func(prefix, text string) { w.measure(8, evIPL, sha256.Sum256([]byte(text)), prefix+text+"\x00") }
	load("shim")
	load("grub")
	say("grub_cmd: ", "linux "+cmdline)
	read(kernel)
	load(kernel + version)
	say("kernel_cmdline: ", cmdline)
	say("grub_cmd: ", "initrd /initrd.img")
	read("/initrd.img")
	return w
}

func (w *firmware) measure(index int, kind uint32, digest [sha256.Size]byte, data string) {
	le := binary.LittleEndian
	w.pcrs[index] = sha256.Sum256(append(w.pcrs[index][:], digest[:]...))
	w.log = le.AppendUint32(le.AppendUint32(le.AppendUint32(w.log, uint32(index)), kind), 1)
	w.log = append(le.AppendUint16(w.log, tpmAlgSHA256), digest[:]...)
	w.log = append(le.AppendUint32(w.log, uint32(len(data))), data...)
}

func concat(values [][sha256.Size]byte) (all []byte) {
	for i := range values {
		all = append(all, values[i][:]...)
	}
	return all
}

func (w *firmware) aggregate() [sha256.Size]byte { return sha256.Sum256(concat(w.pcrs[:imaPCR])) }

func (w *firmware) attach(m *Message) {
	if w != nil {
		m.FirmwareLog, m.Cmdline = slices.Clone(w.log), []byte("BOOT_IMAGE="+w.cmdline+"\n")
	}
}

// quoted returns a bit for each register that the host quotes, and their values in order.
func (w *firmware) quoted(ima [sha256.Size]byte) (selected uint16, composite []byte) {
	if w == nil {
		return 1 << imaPCR, ima[:]
	}
	pcrs := w.pcrs
	pcrs[imaPCR] = ima
	return 1<<bootPCRs - 1, concat(pcrs[:])
}

func (w *firmware) values() (header []byte) {
	if w == nil {
		return nil
	}
	for index, value := range w.pcrs {
		if index != imaPCR {
			header = fmt.Appendf(header, ",sha256:%d=%x", index, value)
		}
	}
	return header[1:]
}
