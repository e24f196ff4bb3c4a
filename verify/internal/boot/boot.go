// Package boot works out from a firmware log what a host booted, and binds that to a TPM quote.
//
// A quote covers the digests of each PCR in order, and nothing else: not an event's type or
// data, and not the order between PCRs. So events are recognised by their digests, text is read
// only once it hashes to one, and a digest that nothing explains is kept for the rules to judge.
package boot

import (
	"crypto"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"math/bits"
	"slices"

	"github.com/imaflow/imaflow/verify/internal/pcr"
)

// The PCRs that the TCG and the Linux boot loaders give to each part of a boot.
const (
	firmwarePCR     = 0
	driverPCR       = 2
	applicationPCR  = 4
	bootManagerPCR  = 5
	secureBootPCR   = 7
	commandPCR      = 8
	filePCR         = 9
	sectionPCR      = 11
	parameterPCR    = 12
	extensionPCR    = 13
	machineOwnerPCR = 14

	pcrCount = machineOwnerPCR + 1
)

// PCRs has a bit for each register in a set.
type PCRs uint16

// The registers that each part of a Boot rests on.
const (
	FirmwarePCRs    PCRs = 1<<firmwarePCR | 1<<driverPCR
	ApplicationPCRs PCRs = 1 << applicationPCR
	SecureBootPCRs  PCRs = 1 << secureBootPCR
	FilePCRs        PCRs = 1<<commandPCR | 1<<filePCR
	SectionPCRs     PCRs = 1 << sectionPCR
	ExtensionPCRs   PCRs = 1<<parameterPCR | 1<<extensionPCR
	MOKPCRs         PCRs = 1 << machineOwnerPCR

	// AllPCRs are 0 to 14, without IMA's.
	AllPCRs PCRs = (1<<pcrCount - 1) &^ (1 << pcr.IMA)
	// earlyPCRs are 0 to 8, which only a quote can vouch for.
	earlyPCRs PCRs = 1<<filePCR - 1
	// AggregatedPCRs are 0 to 9, which boot_aggregate hashes.
	AggregatedPCRs = earlyPCRs | FilePCRs
	// LatePCRs are those from 9, which userspace goes on extending.
	LatePCRs = AllPCRs &^ earlyPCRs
)

// Has reports whether the set holds every register of another.
func (p PCRs) Has(other PCRs) bool { return p&other == other }

// List returns the registers in order.
func (p PCRs) List() []uint32 {
	list := make([]uint32, 0, p.count())
	for ; p != 0; p &= p - 1 {
		list = append(list, uint32(bits.TrailingZeros16(uint16(p))))
	}
	return list
}

func (p PCRs) count() int { return bits.OnesCount16(uint16(p)) }

// A Digest is the bytes of a hash. Its length tells the algorithm.
type Digest string

// String returns the form "sha256:HEX", or nothing for no digest.
func (d Digest) String() string {
	bank := pcr.OfSize(len(d))
	if bank == 0 {
		return ""
	}
	return pcr.Name(bank) + ":" + hex.EncodeToString([]byte(d))
}

// Sum hashes text in a bank.
func Sum(bank crypto.Hash, text string) Digest {
	return Digest(pcr.Sum(bank, new([64]byte), []byte(text)))
}

// A Section is one part of a unified kernel image.
type Section struct {
	// Name is empty for a digest in PCR 11 that no measured name goes before.
	Name   string
	Digest Digest
}

// Boot is what one bank of a firmware log says was booted. Only a Binding makes any of it proven.
type Boot struct {
	Bank crypto.Hash
	// Values are the replayed registers.
	Values [pcrCount]Digest
	// Extended are the registers that have events.
	Extended PCRs
	// Unexplained counts the events that should hash to their digest and do not.
	Unexplained int

	// Firmware is PCR 0 and Drivers is PCR 2, without separators.
	Firmware, Drivers []Digest
	// Blobs is how many events in PCR 0 call themselves firmware volumes.
	Blobs int
	// Applications are the EFI images in PCR 4.
	Applications []Digest

	SecureBoot bool
	// PK, KEK and DB identify the entries of those variables, and VendorKeys those of shim's that were used.
	PK, KEK, DB, VendorKeys []Digest
	// revoked holds a short hash of each entry of dbx, sorted. There are hundreds.
	revoked []uint64
	// MOK is PCR 14: shim's lists of the machine owner's keys.
	MOK []Digest

	GRUB GRUB
	// Files is PCR 9, without CmdlineDigest: what GRUB read, and the initrd.
	Files []Digest
	// Sections is PCR 11, without the sections' names.
	Sections []Section
	// Extensions is PCRs 12 and 13, without the command line: add-ons, credentials and system extensions.
	Extensions []Digest

	// Cmdline is the kernel's command line, if the log leaves no doubt about it.
	Cmdline string
	// Cmdlines holds every command line that was measured, Cmdline included.
	Cmdlines []string
	// CmdlineDigest is the kernel's own measurement of its command line.
	CmdlineDigest Digest
	// NeedsCmdline means that the log holds only a digest of the command line, and no text for it was given.
	NeedsCmdline bool
	// cmdlineProofs are sets of registers, each of which proves Cmdlines.
	cmdlineProofs []PCRs
	// parameters are the first distinct digests of PCRs 8 and 12, while the command line is not known.
	parameters []Digest
}

// GRUB is what that loader's commands in PCR 8 say about Boot.Files.
type GRUB struct {
	// LoadedKernel means that it ran a linux command.
	LoadedKernel bool
	// KernelAt is the kernel's place in Files by the log's own order, which no quote covers.
	KernelAt int
	// Initrds is how many files the last initrd command names.
	Initrds int
	// EnvironmentReads is how often it read grubenv before it loaded a kernel.
	EnvironmentReads int
	// ReadsLate means that a command after the kernel's, other than initrd, may have read a file.
	ReadsLate bool
}

// KeyID identifies an entry of a Secure Boot database: an image's SHA-256 stands for itself, and
// a certificate is hashed.
func KeyID(data []byte) Digest {
	if len(data) == sha256.Size {
		return Digest(data)
	}
	return Sum(crypto.SHA256, string(data))
}

// Identity is the same for all logs that one quote can agree with. Those may differ from PCR 11 on,
// and in the constants that end PCR 5.
func (b *Boot) Identity() []byte {
	return []byte(Sum(crypto.SHA256, string(b.aggregate("", filePCR))))
}

// Revokes reports whether dbx holds an entry.
func (b *Boot) Revokes(id Digest) bool {
	_, found := slices.BinarySearch(b.revoked, shortHash(id))
	return found
}

func shortHash(id Digest) uint64 {
	sum := sha256.Sum256([]byte(id))
	return binary.BigEndian.Uint64(sum[:])
}

// KernelInApplications reports whether the kernel that ran is among Applications, so that it was
// measured before it could extend anything itself.
func (b *Boot) KernelInApplications() bool {
	if b.Extended.Has(1 << commandPCR) {
		// GRUB has shim measure a kernel only under Secure Boot. Without that, a third image may
		// be the work of a kernel that is in PCR 9 alone.
		const shimGRUBAndKernel = 3
		return b.SecureBoot && len(b.Applications) >= shimGRUBAndKernel
	}
	// A lone image is the kernel if its stub left a trace. Otherwise it is a loader that measures nothing.
	stub := len(b.Sections) > 0 || b.Extended.Has(1<<filePCR)
	return len(b.Applications) > 1 || len(b.Applications) == 1 && stub
}

// KernelAndInitrds names those files for people, from the registers given. Rules do not use it,
// because GRUB's kernel is found by the log's own order.
func (b *Boot) KernelAndInitrds(within PCRs) (kernel Digest, initrds []Digest) {
	if within.Has(FilePCRs) && b.GRUB.LoadedKernel {
		if at := b.GRUB.KernelAt; at < len(b.Files) {
			return b.Files[at], slices.Compact(slices.Clone(b.Files[at+1:]))
		}
		return "", nil
	}
	if within.Has(FilePCRs) && !b.Extended.Has(1<<commandPCR) {
		initrds = b.Files
	}
	if at := slices.IndexFunc(b.Sections, func(s Section) bool { return s.Name == ".linux" }); at >= 0 && within.Has(SectionPCRs) {
		return b.Sections[at].Digest, initrds
	}
	if within.Has(ApplicationPCRs) && b.KernelInApplications() {
		kernel = b.Applications[len(b.Applications)-1]
	}
	return kernel, initrds
}
