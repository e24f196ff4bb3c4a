package tpm

import (
	"encoding/hex"

	"github.com/google/go-tpm/tpm2"
)

// EKTypes are the kinds of endorsement key that can be used, the preferred one first.
var EKTypes = []string{"rsa2048", "p256", "p384"}

// A slot is a place that the TCG's EK Credential Profile gives an endorsement key.
type slot struct {
	ekType string
	// The NV indexes of its certificate, and of a nonce and a template that override the default.
	certificate, nonce, template tpm2.TPMHandle
	standard                     tpm2.TPMTPublic
	// usual means that it stands for its type where no certificate says otherwise.
	usual bool
}

// The policy that the profile gives every key of the high range, by the hash of the key's name.
const (
	policyBSHA256 = "ca3d0a99a2b93906f7a3342414efcfb3a385d44cd1fd459089d19b5071c0b7a0"
	policyBSHA384 = "b26e7d28d11a50bc53d882bcf5fd3a1a074148bb35d3b4e4cb1c0ad9bde419cacb47ba09699646150f9fc000f3f80e12"
)

// The NV indexes of the authorities between a certificate and its root.
const firstLinks, lastLinks tpm2.TPMHandle = 0x01c00100, 0x01c001ff

func slots() []slot {
	rsa := highRange(tpm2.RSAEKTemplate, policyBSHA256)
	rsa.Unique = tpm2.NewTPMUPublicID(tpm2.TPMAlgRSA, &tpm2.TPM2BPublicKeyRSA{})
	p256 := highRange(tpm2.ECCEKTemplate, policyBSHA256)
	p256.Unique = tpm2.NewTPMUPublicID(tpm2.TPMAlgECC, &tpm2.TPMSECCPoint{})
	p384 := highRange(p256, policyBSHA384)
	p384.NameAlg = tpm2.TPMAlgSHA384
	p384.Parameters = tpm2.NewTPMUPublicParms(tpm2.TPMAlgECC, &tpm2.TPMSECCParms{
		CurveID: tpm2.TPMECCNistP384,
		Symmetric: tpm2.TPMTSymDefObject{
			Algorithm: tpm2.TPMAlgAES,
			KeyBits:   tpm2.NewTPMUSymKeyBits(tpm2.TPMAlgAES, tpm2.TPMKeyBits(256)),
			Mode:      tpm2.NewTPMUSymMode(tpm2.TPMAlgAES, tpm2.TPMAlgCFB),
		},
	})
	return []slot{
		{"rsa2048", 0x01c00002, 0x01c00003, 0x01c00004, tpm2.RSAEKTemplate, true},
		{"rsa2048", 0x01c00012, 0, 0x01c00013, rsa, false},
		{"p256", 0x01c0000a, 0x01c0000b, 0x01c0000c, tpm2.ECCEKTemplate, true},
		{"p256", 0x01c00014, 0, 0x01c00015, p256, false},
		{"p384", 0x01c00016, 0, 0x01c00017, p384, true},
	}
}

func highRange(template tpm2.TPMTPublic, policy string) tpm2.TPMTPublic {
	template.ObjectAttributes.UserWithAuth = true
	template.AuthPolicy.Buffer, _ = hex.DecodeString(policy) // The constants are hex.
	return template
}

// withNonce starts the template's unique field with a nonce, and pads it with zeros.
func withNonce(template tpm2.TPMTPublic, nonce []byte) tpm2.TPMTPublic {
	padded := func(size int) []byte { return append(nonce, make([]byte, size)...)[:size] }
	if template.Type == tpm2.TPMAlgRSA {
		template.Unique = tpm2.NewTPMUPublicID(tpm2.TPMAlgRSA, &tpm2.TPM2BPublicKeyRSA{Buffer: padded(256)})
	} else {
		point := tpm2.TPMSECCPoint{X: tpm2.TPM2BECCParameter{Buffer: padded(32)}, Y: tpm2.TPM2BECCParameter{Buffer: make([]byte, 32)}}
		template.Unique = tpm2.NewTPMUPublicID(tpm2.TPMAlgECC, &point)
	}
	return template
}
