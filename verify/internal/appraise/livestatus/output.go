package livestatus

import "github.com/imaflow/imaflow/verify/internal/attest"

// Output receives the rows of this appraiser. An engine's output need not be one.
type Output interface {
	LiveStatus(*Row)
}

// Row is a report compared with the log. It replaces the stream's last one.
type Row struct {
	attest.Origin
	Devices []Device
}

// Device is a device of a report, or a present one of the log that the report lacks.
type Device struct {
	Name    string `json:"name"`
	UUID    string `json:"uuid"`
	Major   uint32 `json:"major"`
	Minor   uint32 `json:"minor"`
	Present bool   `json:"present"`
	// State is agrees, candidate, differs, unlogged or unsettled.
	State     State `json:"state"`
	ReadOnly  bool  `json:"read_only"`
	Suspended bool  `json:"suspended"`
	// TargetNames has each target's type, those that log no name too.
	TargetNames []string `json:"target_names"`
	// Tables has the hashes of the logged tables that fit the report. Several can, because a status
	// leaves out as much as the log does.
	Tables []string `json:"tables"`
	// Faults has the kinds verity_corrupt and degraded, where they apply.
	Faults []string `json:"faults"`
	// Record is that of the log's device with which it was compared, or zero if there is none.
	Record uint64 `json:"record"`
}
