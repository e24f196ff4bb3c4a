package verify

// LiveObserver is an Observer that also takes hosts' reports of live status.
type LiveObserver interface {
	LiveStatus(*LiveStatus)
}

// LiveStatus is a report compared with the log. It replaces the stream's last one. The host's key
// has signed it, but nothing has measured it, so it is not attested.
type LiveStatus struct {
	Origin
	Devices []LiveDevice
}

// LiveDevice is a device of a report, or a present one of the log that the report lacks.
type LiveDevice struct {
	Name    string `json:"name"`
	UUID    string `json:"uuid"`
	Major   uint32 `json:"major"`
	Minor   uint32 `json:"minor"`
	Present bool   `json:"present"`
	// State is how it stands to the log: agrees, candidate, differs, unlogged or unsettled.
	State     string `json:"state"`
	ReadOnly  bool   `json:"read_only"`
	Suspended bool   `json:"suspended"`
	// TargetNames has each target's type, those that log no name too.
	TargetNames []string `json:"target_names"`
	// Tables has the hashes of the logged tables that fit the report.
	Tables []string `json:"tables"`
	// Faults has the kinds verity_corrupt and degraded, where they apply.
	Faults []string `json:"faults"`
	// Record is the Record of the log's device with which it was compared, or zero if there is none.
	Record uint64 `json:"record"`
}
