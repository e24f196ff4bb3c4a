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

// Event is described at verify.Event.
type Event struct {
	attest.Origin
	Record    uint64
	PCR       uint32
	Name      []byte
	Payload   []byte
	DM        *decode.Event
	TableHash decode.TableHash
	DigestOK  bool
}

// DeviceState is described at verify.DeviceState.
type DeviceState struct {
	attest.Origin
	ID           uint64
	Record       uint64
	PCR          uint32
	ValidBefore  uint64
	Name, UUID   []byte
	Major, Minor uint32
	Present      bool
	Certain      bool
	Merged       bool

	ActiveHash decode.TableHash
	Complete   bool
	NumTargets uint32
	Targets    []decode.Target

	InactiveHash decode.TableHash
	Candidates   [][32]byte
}
