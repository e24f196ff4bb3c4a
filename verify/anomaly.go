package verify

import (
	"time"

	"github.com/imaflow/imaflow/verify/internal/anomaly"
)

// Severity says how urgent an anomaly is.
type Severity string

// The severities, from the least urgent.
const (
	Info     = Severity(anomaly.Info)
	Warning  = Severity(anomaly.Warning)
	High     = Severity(anomaly.High)
	Critical = Severity(anomaly.Critical)
)

// AtLeast reports whether s is as urgent as floor.
func (s Severity) AtLeast(floor Severity) bool { return s.Compare(floor) >= 0 }

// Compare orders severities from the least urgent.
func (s Severity) Compare(other Severity) int {
	return anomaly.Severity(s).Compare(anomaly.Severity(other))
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

func anomalyOf(a *anomaly.Anomaly) Anomaly {
	return Anomaly{
		ID: a.ID, Class: a.Class, Kind: a.Kind, Severity: Severity(a.Severity), Record: a.Record, Message: a.Message,
		Device: a.Device, Attested: a.Attested, Details: a.Details, Finding: a.Finding,
		Host: a.Host, BootID: a.BootID, Time: a.Time, Stream: a.Stream, Branch: a.Branch, PCR: a.PCR,
	}
}

func (a *Anomaly) forCore() anomaly.Anomaly {
	return anomaly.Anomaly{
		ID: a.ID, Class: a.Class, Kind: a.Kind, Severity: anomaly.Severity(a.Severity), Record: a.Record, Message: a.Message,
		Device: a.Device, Attested: a.Attested, Details: a.Details, Finding: a.Finding,
		Host: a.Host, BootID: a.BootID, Time: a.Time, Stream: a.Stream, Branch: a.Branch, PCR: a.PCR,
	}
}
