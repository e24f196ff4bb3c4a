package attest

import (
	"fmt"
	"strconv"

	"github.com/imaflow/imaflow/verify/internal/anomaly"
	"github.com/imaflow/imaflow/verify/internal/pcr"
)

// ReportMismatch breaks the stream, since no prefix of it replays to the evidence named. The hint,
// if there is one, ends the message.
func (v *Visit) ReportMismatch(evidence, hint string) {
	v.reportMismatch(evidence, fmt.Sprintf(
		"from record %d on, records were changed, dropped, added or reordered, or the log ends before the quote or is another boot's. Investigate the host.%s",
		v.Stream.Replay.AttestedTo(pcr.IMA)+1, hint))
}

// ReportUnextended is ReportMismatch for evidence in which PCR 10 of those banks is zero.
func (v *Visit) ReportUnextended(evidence string, banks pcr.Banks) {
	v.reportMismatch(evidence, fmt.Sprintf(
		"PCR 10 of bank %s is zero, so it was never extended. Use a bank that the kernel extends, such as sha1 on an old one; if it extends this one, the log is not this TPM's.", banks))
}

func (v *Visit) reportMismatch(evidence, cause string) {
	s := v.Stream
	from := s.Replay.AttestedTo(pcr.IMA) + 1
	if !s.breakAt(from) {
		return
	}
	if s.excerpt {
		v.RaiseOnce(anomaly.Cause{
			Kind: anomaly.LogGap, Record: 1,
			Message: "The log does not start at boot (record 1 is not boot_aggregate), so it cannot match " + evidence + ". Use the whole log.",
		})
		return
	}
	v.Raise(anomaly.Cause{
		Kind: anomaly.PCRMismatch, Details: map[string]string{"first_unattested": strconv.FormatUint(from, 10)},
		Message: "No prefix of the log replays to " + evidence + ": " + cause,
	})
}
