// Package anomaly names what can be wrong with a host, and bounds how often one host may say so.
package anomaly

import "time"

// Severity says how urgent an anomaly is.
type Severity string

// The severities, from the least urgent.
const (
	Info     Severity = "info"
	Warning  Severity = "warning"
	High     Severity = "high"
	Critical Severity = "critical"
)

// AtLeast reports whether s is as urgent as floor.
func (s Severity) AtLeast(floor Severity) bool { return s.rank() >= floor.rank() }

// Compare orders severities from the least urgent.
func (s Severity) Compare(other Severity) int { return s.rank() - other.rank() }

func (s Severity) rank() int {
	switch s {
	case Warning:
		return 1
	case High:
		return 2
	case Critical:
		return 3
	default:
		return 0
	}
}

// Anomaly is described at verify.Anomaly.
type Anomaly struct {
	ID       string
	Class    string
	Kind     string
	Severity Severity
	Record   uint64
	Message  string
	Device   string
	Attested bool
	Details  map[string]string
	Finding  string

	Host   string
	BootID string
	Time   time.Time

	Stream uint64
	Branch uint64
	PCR    uint32
}
