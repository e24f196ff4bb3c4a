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

// Anomaly is one thing that went wrong on a host. It owns its memory.
type Anomaly struct {
	// ID is the same whenever the same cause is processed again.
	ID       string   `json:"id"`
	Class    string   `json:"class"`
	Kind     string   `json:"kind"`
	Severity Severity `json:"severity"`
	// Record is the record at fault, or the last one seen when no single record is.
	Record  uint64 `json:"record"`
	Message string `json:"message"`
	Device  string `json:"device"`
	// Attested means that a quote already covered the evidence for it.
	Attested bool              `json:"attested"`
	Details  map[string]string `json:"details"`
	// Finding is the id of the finding that it is evidence for, if any.
	Finding string `json:"finding,omitempty"`

	Host   string    `json:"host,omitempty"`
	BootID string    `json:"boot_id,omitempty"`
	Time   time.Time `json:"time,omitzero"`

	// Where Stream is not zero, the anomaly rests on Record alone, and becomes attested
	// when the Watermark of this branch and PCR reaches it.
	Stream uint64 `json:"-"`
	Branch uint64 `json:"-"`
	PCR    uint32 `json:"-"`
}
