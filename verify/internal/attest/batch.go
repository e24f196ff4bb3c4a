package attest

import (
	"time"

	"github.com/imaflow/imaflow/verify/internal/pcr"
	"github.com/imaflow/imaflow/verify/internal/quote"
)

// Position is where a message lies in its transport, so that one delivered again is known.
type Position struct {
	Partition int32
	Offset    int64
}

// Batch is one message from a host. Most of its fields are documented at verify.Batch.
type Batch struct {
	Host        *Host
	BootID      string
	FirstRecord uint64
	Records     []byte
	Time        time.Time
	Position    Position
	HasPosition bool
	Banks       pcr.Banks
	// NativeBanks are replayed too, but only as a kernel extends them that has their hash.
	NativeBanks pcr.Banks

	Quote, Signature []byte
	Nonce            []byte
	Beacon           bool
	BeaconTime       time.Time
	BeaconOutage     bool
	PCRValues        pcr.Values
	Key              *quote.Key
	KeyUnusable      error
	OfferedKey       []byte
	Offer            *Offer
	Unusable         error

	// FirmwareLog and Cmdline are for appraisers. The core does not read them.
	FirmwareLog, Cmdline []byte
	// So are a report of live status and its quote.
	Live, LiveQuote, LiveSignature []byte

	Err      error
	Accepted int
}
