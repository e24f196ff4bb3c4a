package livestatus

import (
	"fmt"
	"slices"

	"github.com/imaflow/imaflow/decode"
	"github.com/imaflow/imaflow/verify/internal/anomaly"
	"github.com/imaflow/imaflow/verify/internal/policy"
)

// maxShown keeps a message short whatever the host reports.
const maxShown = 200

// appraise sets Faults. It returns the disagreement with the log, and the faults that the log does not show.
func (s *Status) appraise(judge *policy.Judge) (findings []policy.Finding) {
	if s.State == Differs {
		name, _ := s.identity()
		found, wanted := shorten(s.difference.found), shorten(s.difference.wanted)
		findings = append(findings, policy.Finding{
			Kind: anomaly.LiveMismatch.String(), Device: string(name), Found: found, Wanted: wanted,
			Message: fmt.Sprintf("Device %q is not as the log says: the host reports %q, and the log has %q. "+
				"It was changed without being measured. Run imaflow-agent doctor on the host, and investigate it.", name, found, wanted),
		})
	}
	logged := s.faults(judge, s.loggedRows())
	s.Faults = []string{}
	for _, f := range s.faults(judge, s.reportedRows()) {
		s.Faults = append(s.Faults, f.Kind)
		// The log has had its own alert for a fault that was there at the load.
		if !slices.Contains(logged, f) {
			f.Message += " This is from the host's live status, which is not attested."
			findings = append(findings, f)
		}
	}
	return findings
}

func (s *Status) reportedRows() []decode.Target {
	rows := make([]decode.Target, len(s.rows))
	for i, r := range s.rows {
		if rows[i] = r.parsed; r.Failed {
			rows[i] = decode.Target{Name: []byte("thin"), Attrs: []decode.Attr{{Key: []byte("status"), Value: []byte("Fail")}}}
		}
	}
	return rows
}

func (s *Status) faults(judge *policy.Judge, rows []decode.Target) []policy.Finding {
	name, uuid := s.identity()
	return judge.Status(name, uuid, rows, nil)
}

// identity prefers the log's name, so that a report cannot give a device an exempt one.
func (s *Status) identity() (name, uuid []byte) {
	if s.Logged != nil {
		return []byte(s.Logged.Name), []byte(s.Logged.UUID)
	}
	return []byte(shorten(s.Name)), []byte(shorten(s.UUID))
}

// loggedRows returns the fitting table's rows, with their attributes in the report's order.
func (s *Status) loggedRows() (rows []decode.Target) {
	if s.fitting == nil {
		return nil
	}
	for _, logged := range s.fitting.Targets {
		row := decode.Target{Name: []byte(logged.Type)}
		if int(logged.Index) < len(s.rows) {
			for _, attr := range s.rows[logged.Index].parsed.Attrs {
				if value, ok := logged.Attrs[string(attr.Key)]; ok {
					row.Attrs = append(row.Attrs, decode.Attr{Key: attr.Key, Value: []byte(value)})
				}
			}
		}
		rows = append(rows, row)
	}
	return rows
}

func shorten(text string) string {
	if len(text) > maxShown {
		return text[:maxShown] + "..."
	}
	return text
}
