// Package bench simulates a fleet of hosts, for load tests, fault tests and demonstrations.
//
// Hosts write IMA records as Linux 6.12 does and quote them with software keys. The same Config and
// the same calls give the same bytes. The package shares no code with the verifier it feeds.
// Its keys follow from the seed, so never enrol them with a processor that real hosts use.
package bench

import (
	"cmp"
	"fmt"
	"math/big"
	"os"
	"path/filepath"
)

// Mix is what a fleet's hosts do.
type Mix uint8

const (
	// Reference loads, resumes and removes single-target verity, crypt and linear devices in
	// equal parts. Its records average 411 bytes.
	Reference Mix = iota
	// Files measures files, with about one dm event in a hundred records.
	Files
	// Steady boots with four devices (root on verity, data and swap on crypt, home on data)
	// and then measures 0 to 5 files a batch.
	Steady
)

// KeyType is the algorithm of the hosts' attestation keys. Every host has a key of its own.
type KeyType uint8

const (
	// ECDSA is P-256 with SHA-256.
	ECDSA KeyType = iota
	// RSA is 2048-bit RSASSA with SHA-256. Signing takes about a millisecond.
	RSA
	// MixedKeys gives every fourth host RSA, and the others ECDSA.
	MixedKeys
)

// Config describes a fleet. The zero value of each field but Hosts is a sensible default.
type Config struct {
	Seed  uint64
	Hosts int
	// Prefix goes before each host's number, which counts from 1. The default is "host-".
	Prefix string
	Mix    Mix
	Keys   KeyType
	// ASCII selects the form of ascii_runtime_measurements.
	ASCII bool
	// Batch is the records in a message, 200 by default. Steady ignores it.
	Batch int
	// QuoteEvery puts a quote on every nth message of a host: on each by default, on none if negative.
	QuoteEvery int
	// Devices makes a host reuse that many names and uuids, with new tables. By default it never does.
	Devices int
	// Targets, if above 1, makes every short-lived device linear with that many targets. As on a real
	// kernel, a last target that overflows a record is lost.
	Targets int
	// KeepLog lets hosts answer Resend, at the cost of holding their logs.
	KeepLog bool
	// Firmware boots hosts with Secure Boot, shim and GRUB. They send a firmware log, and quote its PCRs too.
	// Every eighth has a newer kernel.
	Firmware bool
	// Shipped makes hosts measure only the files of an image that has so many: see Fleet.Allowlist.
	// By default every file is new.
	Shipped int
}

// Message is one batch, with the fields of a message on ima.logs. It owns its memory.
type Message struct {
	Host, BootID string
	FirstRecord  uint64
	// Records holds Count whole records, uncompressed.
	Records []byte
	Count   int
	// Quote is a TPMS_ATTEST over SHA-256 PCR 10 after the last record, or nil.
	Quote, Signature, Nonce []byte
	// Beacon takes the place of Nonce after Fleet.SetBeacon.
	Beacon []byte
	// With Config.Firmware, a quote comes with PCRValues, as the header has them, and record 1 with the other two.
	PCRValues, FirmwareLog, Cmdline []byte
}

// Fleet is a set of simulated hosts. Different hosts may be driven from different goroutines.
type Fleet struct {
	Hosts []*Host

	config Config
	primes primePool
	beacon []byte
}

// NewFleet returns a fleet whose hosts have just booted.
func NewFleet(config Config) *Fleet {
	config.Prefix = cmp.Or(config.Prefix, "host-")
	config.Batch = cmp.Or(max(config.Batch, 0), 200)
	config.QuoteEvery = cmp.Or(config.QuoteEvery, 1)
	f := &Fleet{config: config, primes: primePool{seed: config.Seed, primes: map[int]*big.Int{}}}
	for i := range config.Hosts {
		h := &Host{ID: fmt.Sprintf("%s%03d", config.Prefix, i+1), fleet: f, index: i}
		h.random = newRandom(config.Seed, "host", i)
		h.Reboot()
		f.Hosts = append(f.Hosts, h)
	}
	return f
}

// Round returns the next message of every host.
func (f *Fleet) Round() []Message {
	messages := make([]Message, len(f.Hosts))
	for i, h := range f.Hosts {
		messages[i] = h.Next()
	}
	return messages
}

// WriteKeys enrols every host in a key directory, as HOST.pem.
func (f *Fleet) WriteKeys(dir string) error {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	for _, h := range f.Hosts {
		if err := os.WriteFile(filepath.Join(dir, h.ID+".pem"), h.PublicKey(), 0o600); err != nil {
			return err
		}
	}
	return nil
}

// RootDigest returns the verity root digest of the image that the fleet's hosts boot.
func (f *Fleet) RootDigest() string { return newRandom(f.config.Seed, "image", 0).hex(32) }
