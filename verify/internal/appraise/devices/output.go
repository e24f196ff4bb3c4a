package devices

import (
	"github.com/imaflow/imaflow/decode"
	"github.com/imaflow/imaflow/verify/internal/attest"
)

// Output receives the rows of this appraiser. Each argument is valid only during the call.
type Output interface {
	Event(*Event)
	Device(*DeviceState)
}

// Event is a device-mapper record.
type Event struct {
	attest.Origin
	Record uint64
	PCR    uint32
	// Name is the event's name as logged, such as dm_table_load.
	Name []byte
	// Payload is the buffer as logged; it is empty where the template has none.
	Payload []byte
	// DM is nil when the payload is missing or malformed.
	DM *decode.Event
	// TableHash is set for a load whose whole table is in this record.
	TableHash decode.TableHash
	DigestOK  bool
}

// DeviceState is a device after the events up to Record.
type DeviceState struct {
	attest.Origin
	// ID is unique in the stream.
	ID     uint64
	Record uint64
	PCR    uint32
	// ValidBefore is zero for the latest state. Otherwise this is the attested state, saved
	// because the unattested record ValidBefore is about to change it.
	ValidBefore  uint64
	Name, UUID   []byte
	Major, Minor uint32
	Present      bool
	Certain      bool
	// Merged means that the device turned out to be another under an earlier name.
	Merged bool

	// The active table, of a present device.
	ActiveHash decode.TableHash
	Complete   bool
	NumTargets uint32
	Targets    []decode.Target

	InactiveHash decode.TableHash
	// Candidates are the hashes of the tables an uncertain device may have.
	Candidates [][32]byte
}
