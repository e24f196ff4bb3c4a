package flush

import "github.com/imaflow/imaflow/verify"

var _ verify.EnrolmentObserver = (*Output)(nil)

// WantOffer implements verify.EnrolmentObserver. It waits for no flush: an offer too many does no harm.
func (o *Output) WantOffer(host string) { o.wantOffer(host) }

// Enrolment implements verify.EnrolmentObserver, for a store that takes such rows.
func (o *Output) Enrolment(e *verify.Enrolment) {
	if buffer, ok := o.Buffer.(interface{ Enrolment(*verify.Enrolment) }); ok {
		buffer.Enrolment(e)
	}
}
