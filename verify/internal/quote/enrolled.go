package quote

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/google/go-tpm/tpm2"
)

// ParseEnrolledKey reads the TPM2B_PUBLIC that credential activation vouches for. That covers the
// key's name, so the bytes must be exactly those that the name is made of.
//
// The key's quotes count only if they show it to be a primary key of the endorsement hierarchy. In
// any other a TPM shifts its count of boots by an amount that differs for each key.
func ParseEnrolledKey(data []byte) (*Key, error) {
	if len(data) <= 2 || int(binary.BigEndian.Uint16(data)) != len(data)-2 {
		return nil, errors.New("not a TPM2B_PUBLIC")
	}
	area, err := tpm2.Unmarshal[tpm2.TPMTPublic](data[2:])
	if err != nil || !bytes.Equal(tpm2.Marshal(area), data[2:]) {
		return nil, errors.New("not a valid TPM2B_PUBLIC")
	}
	if a := area.ObjectAttributes; !a.FixedTPM || !a.FixedParent || !a.SensitiveDataOrigin || !a.Restricted || !a.SignEncrypt || a.Decrypt {
		return nil, errors.New("not a restricted signing key made by and fixed to its TPM")
	}
	hash, err := area.NameAlg.Hash()
	if err != nil || area.NameAlg == tpm2.TPMAlgSHA1 {
		return nil, fmt.Errorf("named with algorithm %#04x, not SHA-256, SHA-384 or SHA-512", uint16(area.NameAlg))
	}
	key, err := parseTPMPublic(data[2:])
	if err != nil {
		return nil, err
	}
	name := func(parts ...[]byte) []byte {
		h := hash.New()
		h.Write(bytes.Join(parts, nil))
		return h.Sum(binary.BigEndian.AppendUint16(nil, uint16(area.NameAlg)))
	}
	key.qualifiedName = name(binary.BigEndian.AppendUint32(nil, uint32(tpm2.TPMRHEndorsement)), name(data[2:]))
	return key, nil
}

// inPlace reports whether the quote shows the key where it has to be.
func (q *Quote) inPlace(key *Key) bool {
	return key.qualifiedName == nil || bytes.Equal(q.signer, key.qualifiedName)
}
