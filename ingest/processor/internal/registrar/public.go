package registrar

import (
	"bytes"
	"crypto/rsa"
	"encoding/binary"
	"errors"
	"slices"

	"github.com/google/go-tpm/tpm2"

	"github.com/imaflow/imaflow/decode/ek"
)

// parsePublic reads a TPM2B_PUBLIC that has nothing in it but the key.
func parsePublic(data []byte) (*tpm2.TPMTPublic, error) {
	if len(data) > 2 && int(binary.BigEndian.Uint16(data)) == len(data)-2 {
		if area, err := tpm2.Unmarshal[tpm2.TPMTPublic](data[2:]); err == nil && bytes.Equal(tpm2.Marshal(area), data[2:]) {
			return area, nil
		}
	}
	return nil, errors.New("not a TPM2B_PUBLIC")
}

// checkEK refuses what would make a weak challenge. The fingerprint covers only the key itself, so
// the sender chooses the rest.
func checkEK(area *tpm2.TPMTPublic) (ek.Fingerprint, error) {
	const minRSABits, maxRSABits = 2048, 4096
	var none ek.Fingerprint
	if a := area.ObjectAttributes; !a.FixedTPM || !a.FixedParent || !a.Restricted || !a.Decrypt || a.SignEncrypt {
		return none, errors.New("not a restricted decryption key that is fixed to its TPM")
	}
	key, err := tpm2.Pub(*area)
	if err != nil {
		return none, errors.New("neither RSA nor on a NIST curve")
	}
	if key, ok := key.(*rsa.PublicKey); ok && (key.N.BitLen() < minRSABits || key.N.BitLen() > maxRSABits) {
		return none, errors.New("an RSA key outside 2048 to 4096 bits")
	}
	recipient, err := tpm2.ImportEncapsulationKey(area)
	if err != nil {
		return none, errors.New("not a valid public key")
	}
	if !slices.Contains([]tpm2.TPMAlgID{tpm2.TPMAlgSHA256, tpm2.TPMAlgSHA384, tpm2.TPMAlgSHA512}, area.NameAlg) || !isAES(recipient.SymmetricParameters()) {
		return none, errors.New("not for use with SHA-2 and AES")
	}
	fingerprint, err := ek.FingerprintOf(key)
	if err != nil {
		return none, errors.New("not a valid public key")
	}
	return fingerprint, nil
}

func isAES(cipher *tpm2.TPMTSymDefObject) bool {
	if cipher.Algorithm != tpm2.TPMAlgAES {
		return false
	}
	bits, err := cipher.KeyBits.AES()
	return err == nil && (*bits == 128 || *bits == 256)
}
