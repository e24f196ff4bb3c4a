package attest

// askForResend repeats the request for as long as the stream is broken, since one can be lost.
func (v *Visit) askForResend() {
	s := v.Stream
	wait := resendInterval
	if s.generation > promptGenerations {
		wait <<= min(s.generation-promptGenerations, maxResendDoubling)
		if s.nextResend == 0 {
			s.nextResend = v.Now.Add(wait)
		}
	}
	if v.Now >= s.nextResend {
		s.nextResend = v.Now.Add(resendInterval)
		v.Out.Resend(v.Host.id, s.bootID)
	}
}
