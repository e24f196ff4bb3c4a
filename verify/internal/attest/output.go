package attest

import (
	"time"

	"github.com/imaflow/imaflow/decode"
	"github.com/imaflow/imaflow/verify/internal/anomaly"
)

// Output receives the core's results. An appraiser asks it for an interface of its own, for its
// rows. Every argument but an anomaly is valid only during the call.
type Output interface {
	Measurement(*Measurement)
	Watermark(*Watermark)
	Anomaly(*anomaly.Anomaly)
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

// Watermark says that a branch's records in one PCR are attested up to Record. It only rises.
type Watermark struct {
	Origin
	PCR    uint32
	Record uint64
}
