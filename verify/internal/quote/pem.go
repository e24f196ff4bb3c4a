package quote

import (
	"crypto"
	"crypto/x509"
	"encoding/pem"
)

// PEM returns the key as a SubjectPublicKeyInfo.
func (k *Key) PEM() []byte {
	public := crypto.PublicKey(k.ecdsa)
	if k.rsa != nil {
		public = k.rsa
	}
	der, _ := x509.MarshalPKIXPublicKey(public) // The fingerprint was made of the same.
	return pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: der})
}
