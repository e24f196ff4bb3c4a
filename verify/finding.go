package verify

import (
	"time"

	"github.com/imaflow/imaflow/verify/internal/finding"
)

// Finding is a cause that holds now, or did until it was resolved. It owns its memory.
type Finding struct {
	ID       string       `json:"id"`
	Class    string       `json:"class"`
	Kind     string       `json:"kind"`
	Severity Severity     `json:"severity"`
	State    FindingState `json:"state"`
	// Current is false once the log says that the cause has gone.
	Current bool `json:"current"`
	// Attested means that a quote covers its worst evidence.
	Attested bool   `json:"attested"`
	Device   string `json:"device"`
	Rule     string `json:"rule,omitempty"`
	Message  string `json:"message"`
	// Details holds "found" and "wanted", where the cause has them.
	Details  map[string]string `json:"details,omitempty"`
	Opened   time.Time         `json:"opened,omitzero"`
	Resolved time.Time         `json:"resolved,omitzero"`
	// Evidence identifies all that has been seen of it. A waiver is given for this.
	Evidence string  `json:"evidence,omitempty"`
	Waiver   *Waiver `json:"waiver,omitempty"`

	// Host and Version are set for a FindingObserver. Of the rows with one host, id and time of
	// opening, that of the highest version is the right one.
	Host    string `json:"-"`
	Version uint64 `json:"-"`
}

func findingOf(f *finding.Finding) Finding {
	return Finding{
		ID: f.ID, Class: f.Class, Kind: f.Kind, Severity: Severity(f.Severity), State: f.State, Current: f.Current,
		Attested: f.Attested, Device: f.Device, Rule: f.Rule, Message: f.Message, Details: f.Details,
		Opened: f.Opened, Resolved: f.Resolved, Evidence: f.Evidence, Waiver: f.Waiver, Host: f.Host, Version: f.Version,
	}
}

// FindingState says whether a finding counts.
type FindingState = finding.State

// The states of a finding.
const (
	FindingOpen     = finding.Open
	FindingWaived   = finding.Waived
	FindingResolved = finding.Resolved
)

// FindingObserver is an Observer that also wants each change of a finding.
type FindingObserver interface {
	Finding(*Finding)
}

// Waiver lets a host be trusted for a time in spite of a finding.
type Waiver = finding.Waiver
