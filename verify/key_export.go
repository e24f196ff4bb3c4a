package verify

import "github.com/imaflow/imaflow/verify/internal/quote"

// PEM returns the key in a form that ParseKey and OpenSSL read.
func (k *Key) PEM() []byte { return k.key.PEM() }

// Signed reports whether the key signed a quote. That says nothing of its nonce, or of any log.
func (k *Key) Signed(message, signature []byte) bool {
	var q quote.Quote
	return q.Unmarshal(message, signature) == nil && q.SignedBy(k.key)
}
