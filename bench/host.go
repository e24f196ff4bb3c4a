package bench

import (
	"crypto"
	"crypto/sha1"
	"crypto/sha256"
	"slices"
)

// Host is one simulated machine: a kernel, a TPM and an agent.
type Host struct {
	ID string

	fleet  *Fleet
	index  int
	random *random
	key    crypto.Signer
	// clock is the TPM's, in milliseconds. It runs on across reboots.
	clock  uint64
	resets uint32
	// planted has a bit for each fault that is waiting, or that lasts.
	planted uint16
	boot
}

// boot is what a reboot forgets.
type boot struct {
	bootID    string
	pcrSHA1   [sha1.Size]byte
	pcrSHA256 [sha256.Size]byte
	// next is the number that the host claims for its next record.
	next     uint64
	messages int
	// queue holds the rest of an operation that a batch ended in.
	queue    []record
	churned  int
	services [serviceCount]*device
	log      []byte
	logged   int
	firmware *firmware
}

// Reboot starts a new boot with a new id, an empty log and reset PCRs.
func (h *Host) Reboot() {
	h.boot = boot{bootID: h.random.uuid(), next: 1}
	h.resets++
}

// BootID returns the id of the current boot.
func (h *Host) BootID() string { return h.bootID }

// PCR returns PCR 10 in the SHA-1 or SHA-256 bank after the last message, and nil for any other bank.
func (h *Host) PCR(bank crypto.Hash) []byte {
	switch bank {
	case crypto.SHA1:
		return slices.Clone(h.pcrSHA1[:])
	case crypto.SHA256:
		return slices.Clone(h.pcrSHA256[:])
	default:
		return nil
	}
}

// Next returns the host's next message. A boot's first message starts with boot_aggregate.
func (h *Host) Next() Message {
	config := &h.fleet.config
	if h.waiting(ChangedCmdline) && config.Firmware && h.messages > 0 {
		h.Reboot()
	}
	m := Message{Host: h.ID, BootID: h.bootID}
	size := config.Batch
	if config.Mix == Steady {
		size = int(h.random.below(6))
	}
	mustQuote := h.planted != 0
	h.loseRecords()
	m.FirstRecord = h.next
	if h.messages == 0 {
		h.send(&m, h.startUp()...)
		h.firmware.attach(&m)
	}
	h.misconfigure(&m)
	h.tamper(&m)
	for m.Count < size {
		if len(h.queue) == 0 {
			h.queue = h.work()
		}
		h.send(&m, h.queue[0])
		h.queue = h.queue[1:]
	}
	if len(h.queue) == 0 {
		h.queue = nil
	}
	h.messages++
	if mustQuote || config.QuoteEvery > 0 && h.messages%config.QuoteEvery == 0 {
		h.quote(&m)
	}
	return m
}

// Resend returns the boot's true log from record 1 in one message, with a new quote.
// It panics without Config.KeepLog.
func (h *Host) Resend() Message {
	if !h.fleet.config.KeepLog {
		panic("bench: Resend needs Config.KeepLog")
	}
	m := Message{Host: h.ID, BootID: h.bootID, FirstRecord: 1, Records: slices.Clone(h.log), Count: h.logged}
	h.next = uint64(h.logged) + 1
	h.firmware.attach(&m)
	h.quote(&m)
	return m
}

// measure does the kernel's part, and returns the template digest that it logs.
func (h *Host) measure(r *record) [sha1.Size]byte {
	data := r.templateData()
	digest, wide := sha1.Sum(data), sha256.Sum256(data)
	h.pcrSHA1 = sha1.Sum(append(h.pcrSHA1[:], digest[:]...))
	h.pcrSHA256 = sha256.Sum256(append(h.pcrSHA256[:], wide[:]...))
	h.logged++
	if h.fleet.config.KeepLog {
		h.log = r.appendTo(h.log, digest, h.fleet.config.ASCII)
	}
	return digest
}

func (h *Host) send(m *Message, records ...record) {
	for i := range records {
		h.ship(m, &records[i], h.measure(&records[i]))
	}
}

// ship does the agent's part.
func (h *Host) ship(m *Message, r *record, templateDigest [sha1.Size]byte) {
	m.Records = r.appendTo(m.Records, templateDigest, h.fleet.config.ASCII)
	m.Count++
	h.next++
}
