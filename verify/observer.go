package verify

import (
	"time"

	"github.com/imaflow/imaflow/decode"
)

// Observer receives an engine's verdicts. Every argument but an Anomaly is valid only during the call.
type Observer interface {
	Event(*Event)
	// Measurement is called only with Config.Measurements.
	Measurement(*Measurement)
	Device(*DeviceState)
	Watermark(*Watermark)
	Anomaly(*Anomaly)
	// Resend asks that the host send this boot's log again from record 1.
	Resend(host, bootID string)
}

// Origin says where and when a row came from.
type Origin struct {
	Host, BootID string
	// Generation counts from 1 the times this boot's log was started.
	Generation uint32
	// Stream identifies one generation of one boot. It is never zero.
	Stream uint64
	// Branch is the key that joins rows to watermarks. It is Stream until records come from another partition.
	Branch uint64
	// Time is the message's.
	Time time.Time
}

// Event is a device-mapper record.
type Event struct {
	Origin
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

// Measurement is any other record: a file, a key, the kernel's version, a violation.
type Measurement struct {
	Origin
	Record   uint64
	PCR      uint32
	Template []byte
	Content  *decode.Content
	// No field of a violation is covered by the PCR, so it is never attested.
	Violation bool
	DigestOK  bool
}

// DeviceState is a device after the events up to Record.
type DeviceState struct {
	Origin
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

// Watermark says that a branch's records in one PCR are attested up to Record. It only rises.
type Watermark struct {
	Origin
	PCR    uint32
	Record uint64
}
