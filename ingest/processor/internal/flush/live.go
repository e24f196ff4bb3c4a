package flush

import "github.com/imaflow/imaflow/verify"

// LiveStatus implements verify.LiveObserver. A store from before live status does without it.
func (o *Output) LiveStatus(status *verify.LiveStatus) {
	if buffer, ok := o.Buffer.(verify.LiveObserver); ok {
		buffer.LiveStatus(status)
	}
}
