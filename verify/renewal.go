package verify

import "github.com/imaflow/imaflow/verify/internal/attest"

// Base stands for a stored checkpoint. Most messages change little of a host, so a store can keep
// that checkpoint and write only a renewal of it: about 50 bytes for a quote.
type Base = attest.Base

// BaseOf returns the Base of a checkpoint. It means nothing to another process.
func BaseOf(checkpoint []byte) Base { return attest.BaseOf(checkpoint) }

// IsRenewal reports whether what was stored is a renewal, which RestoreHost cannot take by itself.
func IsRenewal(stored []byte) bool { return attest.IsRenewal(stored) }

// AppendRenewed appends the checkpoint that a renewal was made from. It reports false, and appends
// nothing, if that is not the renewal's base.
func AppendRenewed(dst, base, renewal []byte) ([]byte, bool) {
	return attest.AppendRenewed(dst, base, renewal)
}
