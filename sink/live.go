package sink

import "github.com/imaflow/imaflow/verify"

// LiveStatus implements verify.LiveObserver.
func (b *columnBuffer) LiveStatus(status *verify.LiveStatus) {
	if b.access.HasPart("live") {
		b.live.Append(status)
	}
}

// LiveStatus implements verify.LiveObserver.
func (b *lineBuffer) LiveStatus(status *verify.LiveStatus) {
	appendLine(&b.rows, struct {
		lineOrigin
		Devices []verify.LiveDevice `json:"devices"`
	}{newLineOrigin("live", &status.Origin, 0, 0), status.Devices})
}
