package bench

// Fault is something wrong that a host can be made to do.
type Fault uint8

const (
	// EditedByte changes a byte of a record after the kernel logged it.
	EditedByte Fault = iota
	// DroppedRecord hides a record, and numbers the later ones as if it had never been.
	DroppedRecord
	// Gap loses three records between two messages. It waits for a boot's second message.
	Gap
	// WrongKey signs one quote with a key that is not the host's.
	WrongKey
	// OutlierRoot puts the device root on an image other than Fleet.RootDigest.
	OutlierRoot
	// WeakCipher puts the device data on AES in ECB mode.
	WeakCipher
	// CryptToLinear reloads the encrypted device swap as linear.
	CryptToLinear
	// IgnoreCorruption opens the device root with ignore_corruption.
	IgnoreCorruption
	// Unencrypted creates the device scratch straight on a disk.
	Unencrypted
	// NeverQuotes stops the host's quotes for good.
	NeverQuotes
	// ChangedCmdline reboots the host without its kernel's lockdown. It needs Config.Firmware.
	ChangedCmdline
	// UnknownBinary runs a program that is not in Fleet.Allowlist.
	UnknownBinary
)

var faults = [...]struct{ name, kind string }{
	EditedByte:       {"edited byte", "template_digest_mismatch"},
	DroppedRecord:    {"dropped record", "pcr_mismatch"},
	Gap:              {"gap", "log_gap"},
	WrongKey:         {"wrong key", "quote_invalid"},
	OutlierRoot:      {"outlier root digest", "rule_violated"},
	WeakCipher:       {"weak cipher", "weak_cipher"},
	CryptToLinear:    {"crypt reloaded as linear", "protection_removed"},
	IgnoreCorruption: {"verity ignoring corruption", "verity_not_enforcing"},
	Unencrypted:      {"unencrypted device", "rule_violated"},
	NeverQuotes:      {"host that never quotes", "unattested"},
	ChangedCmdline:   {"changed command line", "boot_rule_violated"},
	UnknownBinary:    {"unknown binary", "file_not_allowed"},
}

// Faults returns every fault that a fleet of any Config can show.
func Faults() []Fault {
	all := make([]Fault, NeverQuotes+1)
	for i := range all {
		all[i] = Fault(i)
	}
	return all
}

func (f Fault) String() string { return faults[f].name }

// Kind returns the kind of anomaly that the fault should raise. OutlierRoot, Unencrypted and the
// last two raise theirs only under a policy that forbids them, and NeverQuotes once a quote is overdue.
func (f Fault) Kind() string { return faults[f].kind }

// Plant makes the fault happen in the host's next message, which then has a quote if the host still
// gives any, and may be longer than Config.Batch.
func (h *Host) Plant(f Fault) { h.planted |= 1 << f }

func (h *Host) waiting(f Fault) bool { return h.planted&(1<<f) != 0 }

// take reports whether the fault is to happen now, which it does once.
func (h *Host) take(f Fault) bool {
	waiting := h.waiting(f)
	h.planted &^= 1 << f
	return waiting
}

func (h *Host) rootTarget() string {
	digest, mode := h.fleet.RootDigest(), "restart_on_corruption"
	if h.take(OutlierRoot) {
		digest = h.random.hex(32)
	}
	if h.take(IgnoreCorruption) {
		mode = "ignore_corruption"
	}
	return verityTarget("8:2", "8:3", digest, newRandom(h.fleet.config.Seed, "salt", 0).hex(32), mode)
}

func (h *Host) dataTarget() string {
	if h.take(WeakCipher) {
		return cryptTarget("aes-ecb", 32)
	}
	return cryptTarget(strongCipher, 64)
}

// misconfigure carries out the faults that the log reports truthfully.
func (h *Host) misconfigure(m *Message) {
	if h.waiting(OutlierRoot) || h.waiting(IgnoreCorruption) {
		h.send(m, h.activate(rootDevice, h.rootTarget())...)
	}
	if h.waiting(WeakCipher) {
		h.send(m, h.activate(dataDevice, h.dataTarget())...)
	}
	if h.take(CryptToLinear) {
		if h.services[swapDevice] == nil {
			h.send(m, h.activate(swapDevice, cryptTarget(strongCipher, 64))...)
		}
		h.send(m, h.activate(swapDevice, linearTarget("8:4", 0))...)
	}
	if h.take(Unencrypted) {
		h.send(m, h.activate(scratchDevice, linearTarget("8:16", 0))...)
	}
	if h.take(UnknownBinary) {
		h.send(m, record{template: "ima-ng", digest: h.fleet.content(unknownBinary), name: unknownBinary})
	}
}

// tamper carries out the faults that falsify the log. They strike file records, so that each is
// one cause and leaves the devices' history whole.
func (h *Host) tamper(m *Message) {
	if h.take(EditedByte) {
		r := h.file()
		logged := h.measure(&r)
		r.digest[0] ^= 1
		h.ship(m, &r, logged)
	}
	if h.take(DroppedRecord) {
		hidden := h.file()
		h.measure(&hidden)
		h.send(m, h.file())
	}
}

func (h *Host) loseRecords() {
	if h.messages > 0 && h.take(Gap) {
		h.send(new(Message), h.file(), h.file(), h.file())
	}
}
