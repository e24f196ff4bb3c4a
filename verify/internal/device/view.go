package device

// View is a device as reports and whole-host rules see it. It owns its memory.
type View struct {
	Name string `json:"name"`
	// NameHex holds the exact bytes of a name that is not UTF-8, which JSON cannot carry.
	NameHex string `json:"name_hex,omitempty"`
	UUID    string `json:"uuid"`
	Major   uint32 `json:"major"`
	Minor   uint32 `json:"minor"`
	Present bool   `json:"present"`
	// Attested means that a quote covers every event that shaped this state.
	Attested bool `json:"attested"`
	// Certain means that no unlogged operation can have changed it.
	Certain  bool       `json:"certain"`
	Active   *TableView `json:"active"`
	Inactive *TableView `json:"inactive"`
	// Candidates are the tables an uncertain device may have, the active one included.
	Candidates []*TableView `json:"candidates"`
	// OtherNames are the names an uncertain device may go by instead.
	OtherNames []string `json:"other_names,omitempty"`
	// Record is the last record that changed the device.
	Record uint64 `json:"record"`
	// Unnumbered means that no record gives Major and Minor, which are then zero.
	Unnumbered bool `json:"unnumbered,omitempty"`

	// What follows is for the rules. Others are the identities that it can take with no record,
	// whether or not its table is certain, and Names has those with every name that it has had.
	Others []Identity `json:"-"`
	Names  []string   `json:"-"`
	// Foreign is how many of the last Candidates are not its own, but those of earlier holders of its number.
	Foreign int `json:"-"`
	// MayHaveEnded means that a record that may be a kexec has come since its last resume.
	MayHaveEnded bool `json:"-"`
}

// TableView is a device-mapper table, as far as the kernel logged it.
type TableView struct {
	Hash string `json:"hash"`
	// Complete means that the log holds a row for every target.
	Complete   bool         `json:"complete"`
	NumTargets uint32       `json:"num_targets"`
	Targets    []TargetView `json:"targets"`
	// Unlogged means that the kernel made the table by itself, and logged only its size in Sectors.
	Unlogged bool   `json:"unlogged,omitempty"`
	Sectors  uint64 `json:"sectors,omitempty"`
	// SameRows stands for the rows that an abridged report leaves out of Targets.
	SameRows []RowRange `json:"same_rows,omitempty"`
}

// RowRange names the rows of a table, by its hash, whose indexes run from First to Last.
type RowRange struct {
	Table string `json:"table"`
	First uint32 `json:"first"`
	Last  uint32 `json:"last"`
}

// TargetView is one row of a table. Type is empty for a target that describes nothing to IMA.
type TargetView struct {
	Index   uint32            `json:"index"`
	Begin   uint64            `json:"begin"`
	Len     uint64            `json:"len"`
	Type    string            `json:"type"`
	Version string            `json:"version"`
	Attrs   map[string]string `json:"attrs"`
	// Truncated means that the kernel cut the row short, so later attributes are missing.
	Truncated bool `json:"truncated,omitempty"`
	// DataDevices are the major:minor numbers of the devices that hold its data, where logged.
	DataDevices []string `json:"data_devices,omitempty"`
}
