package attest

import "cmp"

// WantResend asks the host for its log again, so that an appraiser can judge every record anew.
// The stream goes on being attested until that copy comes.
func (v *Visit) WantResend() {
	s := v.Stream
	s.resendWanted, s.nextResend = true, cmp.Or(s.nextResend, v.Now)
}

// askForResend repeats the request for as long as it stands, since one can be lost.
func (v *Visit) askForResend() {
	s := v.Stream
	wait := resendInterval
	if s.generation > promptGenerations {
		wait <<= min(s.generation-promptGenerations, maxResendDoubling)
		if h := v.Host; h.proven != nil && h.waitingSince != 0 && (s.Broken() || h.waitingSince < v.Now) {
			// Anyone can run the generations up in a moment, so the wait grows only as the trouble lasts.
			wait = min(wait, v.Now.Since(h.waitingSince))
		}
		if s.nextResend == 0 {
			s.nextResend = v.Now.Add(wait)
		}
	}
	if v.Now >= s.nextResend {
		s.nextResend = v.Now.Add(resendInterval)
		v.Out.Resend(v.Host.id, s.bootID)
	}
}
