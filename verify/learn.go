package verify

import (
	"errors"
	"fmt"

	"github.com/imaflow/imaflow/verify/internal/anomaly"
	"github.com/imaflow/imaflow/verify/internal/bootrule"
)

// LearnPolicy writes a policy that the reported host satisfies. It refuses a log that shows tampering.
func LearnPolicy(report *Report) ([]byte, error) { return LearnPolicyWithBoots(report) }

// LearnPolicyWithBoots is LearnPolicy, but its boot rule also allows the boots of other reports.
func LearnPolicyWithBoots(report *Report, others ...*Report) ([]byte, error) {
	if report.learner == nil {
		return nil, errors.New("the report was made without FileConfig.Learn")
	}
	var samples []bootrule.Sample
	for _, r := range append([]*Report{report}, others...) {
		for _, a := range r.Anomalies {
			if a.Class == anomaly.ClassTamper {
				return nil, fmt.Errorf("cannot learn from a log that shows tampering: %s at record %d: %s", a.Kind, a.Record, a.Message)
			}
			if a.Kind == anomaly.RootHashMismatch.String() || a.Kind == anomaly.FirmwareLogMissing.String() {
				return nil, fmt.Errorf("no policy allows this host: %s: %s", a.Kind, a.Message)
			}
		}
		if r.bootSample != nil {
			samples = append(samples, *r.bootSample)
		}
	}
	text, err := report.learner.Write(report.Devices)
	if err != nil || samples == nil {
		return text, err
	}
	section := bootrule.Learn(samples)
	if section == nil {
		return nil, errors.New("the firmware log shows nothing that a rule could hold a host to: if a quote was given, it must select PCRs 0-14 in a bank that the log has")
	}
	text = append(text, section...)
	if _, err := ParsePolicy(text); err != nil {
		return nil, fmt.Errorf("these boots do not make a valid policy: %w", err)
	}
	return text, nil
}
