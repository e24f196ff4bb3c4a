package bench

import "fmt"

// The long-lived devices. Each one's number is also its minor.
const (
	rootDevice = iota
	dataDevice
	swapDevice
	homeDevice
	scratchDevice
	serviceCount
)

var serviceNames = [serviceCount]string{"root", "data", "swap", "home", "scratch"}

const serviceSectors = 8 << 20

// startUp returns the records that a boot begins with.
func (h *Host) startUp() []record {
	aggregate := [32]byte(newRandom(h.fleet.config.Seed, "firmware", h.index).bytes(32))
	if h.fleet.config.Firmware {
		h.firmware = h.bootFirmware()
		aggregate = h.firmware.aggregate()
	}
	records := []record{{template: "ima-sig", digest: aggregate, name: "boot_aggregate"}}
	if h.fleet.config.Mix != Steady {
		return records
	}
	records = append(records, h.activate(rootDevice, h.rootTarget())...)
	records = append(records, h.activate(dataDevice, h.dataTarget())...)
	records = append(records, h.activate(swapDevice, cryptTarget(strongCipher, 64))...)
	return append(records, h.activate(homeDevice, linearTarget(fmt.Sprint("253:", dataDevice), 2048))...)
}

// activate creates or reloads a long-lived device.
func (h *Host) activate(service int, target string) []record {
	d, sectors := h.services[service], uint64(serviceSectors)
	if d == nil {
		uuid := newRandom(h.fleet.config.Seed, serviceNames[service], h.index).uuid()
		d = &device{name: serviceNames[service], uuid: uuid, minor: service}
		h.services[service] = d
	} else {
		// A reload also grows the device, or a kernel might drop its records as repeats.
		sectors = d.sectors + 2048
	}
	return append(d.load(sectors, target), d.resume())
}

// work returns the records of the host's next operation.
func (h *Host) work() []record {
	switch mix := h.fleet.config.Mix; {
	case mix == Reference, mix == Files && h.random.below(256) == 0:
		return h.churn()
	default:
		return []record{h.file()}
	}
}

// churn returns the whole life of a short-lived device.
func (h *Host) churn() []record {
	config := &h.fleet.config
	n, identity := h.churned, h.random
	h.churned++
	if config.Devices > 0 {
		n %= config.Devices
		identity = newRandom(config.Seed, h.ID, n)
	}
	d := device{name: fmt.Sprintf("vol-%06d", n), uuid: identity.uuid(), minor: serviceCount + n%4}
	var targets []string
	switch {
	case config.Targets > 1:
		for range config.Targets {
			targets = append(targets, linearTarget("8:5", 1e9+h.random.below(1e9)))
		}
	case n%3 == 0:
		targets = []string{verityTarget("7:0", "7:1", h.random.hex(32), h.random.hex(32), "")}
	case n%3 == 1:
		targets = []string{cryptTarget(strongCipher, 64)}
	default:
		targets = []string{linearTarget("8:5", 2048*h.random.below(1<<16))}
	}
	// The length alone tells apart two crypt tables of a reused device.
	sectors := uint64(1e5 + 8*h.churned)
	return append(d.load(sectors, targets...), d.resume(), d.remove())
}

func (h *Host) file() record {
	r := record{template: "ima-ng", digest: [32]byte(h.random.bytes(32))}
	switch n := h.random.below(1300); {
	case n == 0:
		const signatureHeader = "\x03\x02\x04\x21\x67\xc0\x2a\x01\x00"
		r.template, r.name = "ima-sig", fmt.Sprint("/usr/sbin/signed-", h.random.below(1e4))
		r.last = append([]byte(signatureHeader), h.random.bytes(256)...)
	case n < 605:
		r.template, r.name = "ima-sig", fmt.Sprint("/usr/share/misc/file-", h.random.below(1e4))
	default:
		r.name = fmt.Sprint("/var/lib/app/file-", h.random.below(1e4))
	}
	if shipped := h.fleet.config.Shipped; shipped > 0 {
		r.name, r.digest = h.fleet.shippedFile(int(h.random.below(uint64(shipped))))
	}
	return r
}
