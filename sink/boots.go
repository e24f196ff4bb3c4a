package sink

import "github.com/imaflow/imaflow/verify"

var _, _ verify.BootObserver = (*columnBuffer)(nil), (*lineBuffer)(nil)

func (b *columnBuffer) Boot(boot *verify.Boot) {
	b.bootContents.Append(&boot.BootSummary)
	b.boots.Append(boot)
}

func (b *lineBuffer) Boot(boot *verify.Boot) {
	appendLine(&b.rows, struct {
		lineOrigin
		Revision uint64 `json:"revision"`
		verify.BootSummary
	}{newLineOrigin("boot", &boot.Origin, 0, 0), boot.Revision, boot.BootSummary})
}
