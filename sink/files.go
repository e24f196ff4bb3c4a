package sink

import (
	"encoding/hex"

	"github.com/imaflow/imaflow/verify"
)

var _, _ verify.FileObserver = (*columnBuffer)(nil), (*lineBuffer)(nil)

func (b *columnBuffer) FileFailure(f *verify.FileFailure) {
	b.fileFailures.Append(f)
	b.watermarks.Announce(&f.Origin, f.PCR)
}

func (b *lineBuffer) FileFailure(f *verify.FileFailure) {
	appendLine(&b.rows, struct {
		lineOrigin
		Rule      string `json:"rule"`
		Kind      string `json:"kind"`
		Reason    string `json:"reason"`
		Name      string `json:"name"`
		Algorithm string `json:"algorithm"`
		Digest    string `json:"digest"`
		Cleared   bool   `json:"cleared"`
	}{
		newLineOrigin("file_failure", &f.Origin, f.Record, f.PCR), f.Rule, f.Kind, f.Reason,
		string(f.Name), string(f.Algorithm), hex.EncodeToString(f.Digest), f.Cleared,
	})
}
