package boots

import (
	"encoding/binary"
	"time"

	"github.com/imaflow/imaflow/verify/internal/anomaly"
	"github.com/imaflow/imaflow/verify/internal/attest"
	"github.com/imaflow/imaflow/verify/internal/boot"
	"github.com/imaflow/imaflow/verify/internal/finding"
	"github.com/imaflow/imaflow/verify/internal/millis"
)

func mismatchCause(m *boot.Mismatch) anomaly.Cause {
	advice := "It does not show what this host booted: investigate the host, and who can send in its name."
	switch {
	case m.LacksAggregate:
		advice = "systemd 259 and later extend that PCR on honest hosts: give the IMA log of the same boot, which can then show it. Otherwise investigate the host."
	case m.HidesKernel:
		advice = "Either another kernel was booted, or the PCR was extended later, as systemd 259 and later do, and no quote can tell which. " +
			"Boot with Secure Boot or a unified image, which prove the kernel in PCR 4. Without such a systemd, investigate the host."
	}
	return anomaly.Cause{
		Kind: anomaly.FirmwareLogMismatch, Record: atBoot, Which: m.Reason + m.Found + m.Wanted,
		Details: map[string]string{"found": m.Found, "wanted": m.Wanted},
		Message: "The firmware log " + m.Reason + ". " + advice,
	}
}

// All logs that are hearsay make one piece of evidence, so that a flood of them stays apart from the host's own.
const hearsayEvidence = "a log without a quote"

var hearsayID = (&anomaly.Cause{Evidence: hearsayEvidence}).EvidenceID()

// hearsayLife leaves a host the time to answer the requests for its own log.
const hearsayLife = 3 * time.Minute

// mismatchCause makes one with a quote last until a log matches in the registers that were quoted.
func (st *state) mismatchCause(m *boot.Mismatch, hearsay bool) anomaly.Cause {
	c := mismatchCause(m)
	// A false log may differ in later PCRs too, where the true one need not be bound.
	wanted := (m.PCRs | st.registers.selected()&^boot.LatePCRs) & boot.AggregatedPCRs
	c.Lasts, c.Kept = st.quoted, binary.BigEndian.AppendUint16(nil, uint16(wanted))
	if hearsay {
		c.Evidence = hearsayEvidence
	}
	return c
}

// answers reports whether a log that matches is bound in enough registers to end a mismatch.
func answers(b boot.Binding, e *finding.Entry) bool {
	return b.Attested() || len(e.Kept) == 2 && b.Bound.Has(boot.PCRs(binary.BigEndian.Uint16(e.Kept)))
}

// outliveMismatches ends, on a fresh quote, those that a host with no log could never answer: the
// ones from before a reboot, and hearsay. Root gains nothing, since it could have sent no log at all.
func (st *state) outliveMismatches(v *attest.Visit, proof *attest.Proof) {
	forget := false
	v.Settle(func(_ *finding.Case, e *finding.Entry) finding.Outcome {
		switch {
		case e.Kind != anomaly.FirmwareLogMismatch || e.Basis != finding.Lasting:
		case !st.disputed && proof.ShowsRebootSince(e):
			return finding.Gone
		case e.Evidence == hearsayID && millis.Of(v.Batch.BeaconTime) >= e.Seen.Add(hearsayLife):
			forget = true
			return finding.Gone
		}
		return finding.Unchanged
	})
	if !forget {
		return
	}
	if st.hearsay {
		st.log, st.hearsay, st.refused, st.due = sharedLog{}, false, false, true
	}
	st.disputed = st.refused
}
