package verify

import (
	"encoding/hex"

	"github.com/imaflow/imaflow/verify/internal/device"
	"github.com/imaflow/imaflow/verify/internal/pcr"
	"github.com/imaflow/imaflow/verify/internal/quote"
)

// Key is the public half of a host's attestation key. It is safe for concurrent use.
type Key struct{ key *quote.Key }

// ParseKey reads a key as PEM, DER or TPM2B_PUBLIC. Where the form shows the key's attributes,
// anything but a restricted signing key is refused.
func ParseKey(data []byte) (*Key, error) {
	key, err := quote.ParseKey(data)
	if err != nil {
		return nil, err
	}
	return &Key{key}, nil
}

// Fingerprint returns the SHA-256 of the key's SubjectPublicKeyInfo, in hex.
func (k *Key) Fingerprint() string { return hex.EncodeToString(k.key.Fingerprint[:]) }

// Banks is a set of PCR banks. Its String method gives the form that ParseBanks reads.
type Banks = pcr.Banks

// ParseBanks reads a list such as "sha1,sha256".
func ParseBanks(list string) (Banks, error) { return pcr.ParseBanks(list) }

// PCRValue is the content of one register in one bank.
type PCRValue = pcr.Value

// PCRValues is a set of register contents. Its String method gives the form of the pcr-values header.
type PCRValues = pcr.Values

// ParsePCRValues reads the pcr-values header, JSON by bank and index, evmctl's file, the output
// of tpm2_pcrread, or the file that tpm2_quote writes.
func ParsePCRValues(data []byte) (PCRValues, error) { return pcr.ParseValues(data) }

// Banks returns the banks that the quote selects, or none if it cannot be read.
func (e *Evidence) Banks() Banks {
	var q quote.Quote
	if q.Unmarshal(e.Quote, e.Signature) != nil {
		return 0
	}
	return q.Banks()
}

// Device is a device-mapper device as a Report shows it.
type Device = device.View

// Table is one of a Device's tables.
type Table = device.TableView

// Target is one row of a Table.
type Target = device.TargetView
