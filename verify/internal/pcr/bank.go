// Package pcr replays a log into a TPM's registers and finds the prefix that a quote covers.
package pcr

import (
	"crypto"
	"crypto/sha1"
	"crypto/sha256"
	"crypto/sha512"
	"fmt"
	"slices"
	"strings"
)

// IMA is the register that the kernel extends unless its policy names another.
const IMA = 10

// Count is the number of registers an IMA policy can name.
const Count = 64

// All has a bit for every register.
const All uint64 = 1<<Count - 1

// Attestable has a bit for each register that only a reboot resets. Software can reset
// or relaunch those from 16 on, and so make them hold any history.
const Attestable uint64 = 1<<16 - 1

// Hashes are the banks that can be replayed. Checkpoints store positions in this list.
var Hashes = [...]crypto.Hash{crypto.SHA1, crypto.SHA256, crypto.SHA384, crypto.SHA512}

var names = [len(Hashes)]string{"sha1", "sha256", "sha384", "sha512"}

// Slot returns the position of a bank in Hashes, or -1.
func Slot(bank crypto.Hash) int { return slices.Index(Hashes[:], bank) }

// Name returns a bank's name as the kernel and tpm2-tools spell it.
func Name(bank crypto.Hash) string { return names[Slot(bank)] }

// SlotNamed returns the position in Hashes of the hash that the kernel calls name, or -1.
func SlotNamed(name []byte) int {
	switch string(name) {
	case "sha1":
		return 0
	case "sha256":
		return 1
	case "sha384":
		return 2
	case "sha512":
		return 3
	default:
		return -1
	}
}

// Named returns the bank of that name, or zero.
func Named(name string) crypto.Hash {
	if slot := SlotNamed([]byte(name)); slot >= 0 {
		return Hashes[slot]
	}
	return 0
}

// OfSize returns the bank whose digests have that many bytes, or zero.
func OfSize(size int) crypto.Hash {
	switch size {
	case sha1.Size:
		return crypto.SHA1
	case sha256.Size:
		return crypto.SHA256
	case sha512.Size384:
		return crypto.SHA384
	case sha512.Size:
		return crypto.SHA512
	default:
		return 0
	}
}

// OfAlgorithm returns the bank with that TPM_ALG_ID, or zero.
func OfAlgorithm(id uint16) crypto.Hash {
	if slot := slices.Index(algorithmIDs[:], id); slot >= 0 {
		return Hashes[slot]
	}
	return 0
}

var algorithmIDs = [len(Hashes)]uint16{0x04, 0x0b, 0x0c, 0x0d}

// Sum returns the digest of data in out.
func Sum(bank crypto.Hash, out *[sha512.Size]byte, data []byte) []byte {
	switch bank {
	case crypto.SHA1:
		*(*[sha1.Size]byte)(out[:]) = sha1.Sum(data)
	case crypto.SHA256:
		*(*[sha256.Size]byte)(out[:]) = sha256.Sum256(data)
	case crypto.SHA384:
		*(*[sha512.Size384]byte)(out[:]) = sha512.Sum384(data)
	default:
		*out = sha512.Sum512(data)
	}
	return out[:bank.Size()]
}

// Banks is a set of banks.
type Banks uint8

// With returns the set with one more bank.
func (b Banks) With(bank crypto.Hash) Banks { return b | 1<<Slot(bank) }

// Has reports whether the set holds a bank.
func (b Banks) Has(bank crypto.Hash) bool { return b.With(bank) == b }

// String lists the banks as ParseBanks reads them.
func (b Banks) String() string {
	var list []string
	for slot, name := range names {
		if b&(1<<slot) != 0 {
			list = append(list, name)
		}
	}
	return strings.Join(list, ",")
}

// ParseBanks reads a list such as "sha1,sha256".
func ParseBanks(list string) (Banks, error) {
	var banks Banks
	for name := range strings.FieldsFuncSeq(list, func(r rune) bool { return r == ',' || r == '+' || r == ' ' }) {
		bank, err := parseBank(name)
		if err != nil {
			return 0, err
		}
		banks = banks.With(bank)
	}
	return banks, nil
}

func parseBank(name string) (crypto.Hash, error) {
	bank := Named(strings.ReplaceAll(strings.ToLower(name), "-", ""))
	if bank == 0 {
		return 0, fmt.Errorf("unknown PCR bank %.40q: use sha1, sha256, sha384 or sha512", name)
	}
	return bank, nil
}
