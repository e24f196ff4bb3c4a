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

// Origin is described at verify.Origin.
type Origin struct {
	Host, BootID string
	Generation   uint32
	Stream       uint64
	Branch       uint64
	Time         time.Time
}

// Measurement is described at verify.Measurement.
type Measurement struct {
	Origin
	Record    uint64
	PCR       uint32
	Template  []byte
	Content   *decode.Content
	Violation bool
	DigestOK  bool
}

// Watermark is described at verify.Watermark.
type Watermark struct {
	Origin
	PCR    uint32
	Record uint64
}
