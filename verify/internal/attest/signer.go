package attest

import (
	"bytes"
	"errors"

	"github.com/imaflow/imaflow/verify/internal/quote"
)

// check sets Key if the visit's batch has a quote that the host's key signed over the stated nonce.
func (q *Quote) check(v *Visit) {
	b, h := v.Batch, v.Host
	q.visit, q.Key, q.Err = v, nil, nil
	if b.Quote == nil {
		return
	}
	if q.Err = q.Unmarshal(b.Quote, b.Signature); q.Err != nil {
		return
	}
	key, offered := v.trustedKey()
	switch {
	case key == nil:
	case !q.SignedBy(key):
		q.Err = errors.New("the host's key did not sign it")
	case (b.Nonce != nil || b.Beacon) && !bytes.Equal(b.Nonce, q.Nonce):
		q.Err = &quote.WrongNonce{Found: q.Nonce, Wanted: b.Nonce, FromBeacon: b.Beacon}
	default:
		q.Key = key
		if offered {
			h.pinned, h.pinnedKey = bytes.Clone(b.OfferedKey), key
		}
	}
}

// trustedKey returns the key that quotes must bear, and whether the host has only now offered it.
func (v *Visit) trustedKey() (key *quote.Key, offered bool) {
	b, h := v.Batch, v.Host
	switch endorsed, decides := h.endorsedKey(); {
	case b.KeyUnusable != nil:
		return nil, false
	case b.Key != nil:
		return b.Key, false
	case decides:
		return endorsed, false
	case !v.engine.config.TrustOnFirstUse:
		return nil, false
	case h.proven != nil && h.signerEnrolled:
		// Removing a host's enrolled key revokes it. It does not open the id to whoever comes first.
		return nil, false
	case h.pinned != nil:
		if h.pinnedKey == nil {
			h.pinnedKey, _ = quote.ParseKey(h.pinned)
		}
		return h.pinnedKey, false
	case b.OfferedKey != nil:
		key, _ = quote.ParseKey(b.OfferedKey)
		return key, true
	default:
		return nil, false
	}
}
